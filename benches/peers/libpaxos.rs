//! libpaxos 3 on loopback: three acceptors in memory, a proposer, a learner and the sample client.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::process::{Daemon, await_port, require};
use crate::samples::{MEAN, PER_SECOND, Samples, Table};
use crate::sandbox::scratch;
use crate::{Missing, Options, REQUEST_BYTES, Result};

const ACCEPTOR_PORTS: [u16; 3] = [8800, 8801, 8802];
const PROPOSER_PORT: u16 = 5550;
/// The client puts its id (padded to 8 bytes), a `timeval` and a `size_t` before the `-v` bytes.
const CLIENT_HEADER_BYTES: usize = 32;
/// Outstanding values, and the instances for which the proposer runs Phase 1 ahead. That window,
/// 128 by default, also limits the values in flight, so it varies with them.
const SETTINGS: [(u32, u32); 6] =
    [(1, 128), (16, 128), (64, 64), (64, 128), (128, 128), (512, 1024)];

/// Values decided a second, in a new cluster.
fn run(programs: &Path, outstanding: u32, window: u32, seconds: usize) -> Result<f64> {
    let folder = scratch()?;
    let config = folder.path().join("paxos.conf");
    let mut text = format!("verbosity error\nproposer-preexec-window {window}\n");
    for (id, port) in ACCEPTOR_PORTS.iter().enumerate() {
        text += &format!("acceptor {id} 127.0.0.1 {port}\n");
    }
    fs::write(&config, text + &format!("proposer 0 127.0.0.1 {PROPOSER_PORT}\n"))?;
    let start = |program: &str, id: Option<usize>| {
        let mut command = Command::new(programs.join(program));
        // The learner prints every value.
        Daemon::start(command.args(id.map(|id| id.to_string())).arg(&config).stdout(Stdio::null()))
    };
    // A member that finds its peer's port closed waits seconds before it tries again.
    let mut members = Vec::new();
    for (id, port) in ACCEPTOR_PORTS.into_iter().enumerate() {
        members.push(start("acceptor", Some(id))?);
        await_port("tcp", port)?;
    }
    members.extend([start("learner", None)?, start("proposer", Some(0))?]);
    await_port("tcp", PROPOSER_PORT)?;
    let mut client = Command::new("stdbuf");
    client.arg("-oL").arg(programs.join("client")).arg(&config);
    client.args(["-o", &outstanding.to_string()]);
    client.args(["-v", &(REQUEST_BYTES - CLIENT_HEADER_BYTES).to_string()]);
    let (_client, lines) = Daemon::start_piped(&mut client)?;
    // It reports once a second, and the first second is the warm-up.
    let counts: Vec<f64> = (lines.map_while(|line| line.ok()))
        .filter_map(|line| line.split_once(" value/sec")?.0.parse().ok())
        .skip(1)
        .take(seconds)
        .collect();
    members.iter_mut().try_for_each(Daemon::expect_alive)?;
    if counts.len() < seconds || counts.contains(&0.0) {
        return Err(format!("the client with -o {outstanding} stalled or ended: {counts:?}").into());
    }
    Ok(counts.iter().sum::<f64>() / seconds as f64)
}

pub(crate) fn measure(options: &Options, samples: &mut Samples) -> Result {
    let folder = options.libpaxos.as_ref().ok_or(Missing("no --libpaxos folder given".into()))?;
    for program in ["acceptor", "proposer", "learner", "client"] {
        if !folder.join(program).is_file() {
            return Err(Missing(format!("{} has no {program}", folder.display())).into());
        }
    }
    require("stdbuf", "coreutils")?;
    for (outstanding, window) in SETTINGS {
        let seconds = options.length.as_secs_f64().ceil() as usize;
        let per_second = run(folder, outstanding, window, seconds)?;
        // The client's own average divides integers, and so stops moving early in each second.
        // It submits a value the moment one is delivered, so Little's law gives the true mean.
        let figures = [(PER_SECOND, per_second), (MEAN, f64::from(outstanding) / per_second * 1e6)];
        if outstanding == 1 {
            samples.add(Table::Single, "libpaxos", "", &figures);
        } else {
            let setting = format!("{outstanding}, window {window}");
            samples.add(Table::Concurrency, "libpaxos", &setting, &figures);
        }
    }
    Ok(())
}
