//! The Fast Paxos, Speculative Paxos and Viewstamped Replication of UWSysLab/NOPaxos, on loopback:
//! three replicas, and its own benchmark's clients in one process.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::process::{Daemon, await_port, printed, require};
use crate::samples::{MEAN, PER_SECOND, Samples, Table};
use crate::sandbox::scratch;
use crate::{Missing, Options, Result, Subject};

const PORTS: [u16; 3] = [9001, 9002, 9003];
/// Each has one request outstanding.
const CLIENTS: [u32; 5] = [1, 4, 16, 64, 256];
/// A run is a number of requests, and about so many take a second.
const REQUESTS_A_SECOND: f64 = 12_000.0;

/// The number that follows `label` in each line that has it.
fn numbers_after(text: &str, label: &str) -> Vec<f64> {
    text.lines()
        .filter_map(|line| line.split_once(label)?.1.split(' ').next()?.parse().ok())
        .collect()
}

/// Requests a second and their mean latency, in a new cluster.
fn run(
    programs: &Path,
    mode: &str,
    clients: u32,
    seconds: f64,
) -> Result<[(&'static str, f64); 2]> {
    let folder = scratch()?;
    let config = folder.path().join("replicas");
    let replicas: String = PORTS.iter().map(|port| format!("replica 127.0.0.1:{port}\n")).collect();
    fs::write(&config, format!("f 1\n{replicas}"))?;
    let mut members = Vec::new();
    for (index, port) in PORTS.into_iter().enumerate() {
        let mut replica = Command::new(programs.join("replica"));
        replica.arg("-c").arg(&config).args(["-m", mode, "-i", &index.to_string()]);
        // A batch leaves once it is full or the one before is decided.
        replica.args((mode == "vr").then(|| format!("-b{clients}")));
        members.push(Daemon::start(replica.stderr(Stdio::null()))?);
        await_port("udp", port)?;
    }
    let each = (REQUESTS_A_SECOND * seconds / f64::from(clients)).ceil().max(2.0);
    // It leaves a file in its folder, and never ends if a replica is stuck.
    let mut client = Command::new("timeout");
    client
        .arg("120")
        .arg(programs.join("client"))
        .current_dir(folder.path())
        .arg("-c")
        .arg(&config);
    client.args(["-m", mode, "-t", &clients.to_string(), "-n", &each.to_string()]);
    let output = client.output()?;
    printed(&client, &output)?;
    members.iter_mut().try_for_each(Daemon::expect_alive)?;
    let said = String::from_utf8_lossy(&output.stderr);
    let [times, means] =
        [" requests in ", "Average latency is "].map(|it| numbers_after(&said, it));
    if times.len() != clients as usize || means.len() != times.len() {
        return Err(format!("not all of {clients} clients reported:\n{said}").into());
    }
    // Each client's own rate, since those that end early leave the others more of the machine.
    let per_second = times.iter().map(|seconds| each / seconds).sum();
    Ok([(PER_SECOND, per_second), (MEAN, means.iter().sum::<f64>() / f64::from(clients) / 1e3)])
}

pub(crate) fn measure(subject: Subject, options: &Options, samples: &mut Samples) -> Result {
    let folder = options.nopaxos.as_ref().ok_or(Missing("no --nopaxos folder given".into()))?;
    if let Some(program) = ["replica", "client"].iter().find(|it| !folder.join(it).is_file()) {
        return Err(Missing(format!("{} has no {program}", folder.display())).into());
    }
    require("timeout", "coreutils")?;
    let mode = match subject {
        Subject::NopaxosFast => "fastpaxos",
        Subject::NopaxosSpec => "spec",
        _ => "vr",
    };
    // The others are past their best by then.
    for clients in CLIENTS.into_iter().filter(|clients| mode == "vr" || *clients <= 64) {
        let figures =
            run(&std::path::absolute(folder)?, mode, clients, options.length.as_secs_f64())?;
        match clients {
            1 => samples.add(Table::Single, &subject.name(), "", &figures),
            _ => samples.add(Table::Concurrency, &subject.name(), &clients.to_string(), &figures),
        }
    }
    Ok(())
}
