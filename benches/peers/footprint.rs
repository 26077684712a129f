//! What a fig2 lab costs when idle, and how its nodes and its check grow with the requests.
//!
//! Memory is PSS, which counts a shared page once. The records on tmpfs are files, and left out.

use std::time::{Duration, Instant};
use std::{fs, process, thread};

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

use crate::lab::Lab;
use crate::process::{number, proc_bytes};
use crate::report::figure;
use crate::samples::{Samples, Table};
use crate::{Options, Result};

pub(crate) const CORE: &str = "% of a core";
pub(crate) const MEMORY: &str = "PSS MB";
pub(crate) const NODE_MEMORY: &str = "nodes' PSS MB";
pub(crate) const CHECK_TIME: &str = "check s";
pub(crate) const CHECK_MEMORY: &str = "check's peak RSS MB";

/// The sandbox holds only its init, this process and the lab.
fn lab_processes() -> Result<Vec<i32>> {
    let pids = fs::read_dir("/proc")?.filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok());
    Ok(pids.filter(|pid| ![1, process::id() as i32].contains(pid)).collect())
}

fn megabytes(pids: impl IntoIterator<Item = i32>) -> Result<f64> {
    let pss = |pid| Ok(proc_bytes(format!("/proc/{pid}/smaps_rollup"), "Pss")? / 1e6);
    pids.into_iter().map(pss).sum()
}

fn cpu_time(pids: &[i32]) -> Result<Duration> {
    pids.iter()
        .map(|pid| Ok(Duration::from(clock_getcpuclockid(Pid::from_raw(*pid))?.now()?)))
        .sum()
}

pub(crate) fn measure_idle(options: &Options, samples: &mut Samples) -> Result {
    let _lab = Lab::up(&["fig2"])?;
    // The tail of the start is not idleness.
    thread::sleep(options.length / 2);
    let pids = lab_processes()?;
    let (before, started) = (cpu_time(&pids)?, Instant::now());
    thread::sleep(options.length * 2);
    let share = (cpu_time(&pids)? - before).div_duration_f64(started.elapsed());
    samples.add(Table::Idle, "fig2", "", &[(CORE, share * 100.0), (MEMORY, megabytes(pids)?)]);
    Ok(())
}

pub(crate) fn measure_growth(options: &Options, samples: &mut Samples) -> Result {
    for requests in [1, 10].map(|times| times * u64::from(options.requests)) {
        let mut lab = Lab::up(&["fig2"])?;
        lab.load(&[format!("--count={requests}"), "--strict".into()])?;
        let memory = megabytes(lab.nodes()?.iter().map(|node| node.pid))?;
        let check = lab.finish()?;
        let figures = [
            (NODE_MEMORY, memory),
            (CHECK_TIME, number(&check, "/seconds")?),
            (CHECK_MEMORY, number(&check, "/peak_bytes")? / 1e6),
        ];
        let setting = format!("{} requests", figure(requests as f64));
        samples.add(Table::Growth, "fig2", &setting, &figures);
    }
    Ok(())
}
