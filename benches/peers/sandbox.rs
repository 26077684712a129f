//! PID, mount and network namespaces around the whole benchmark.
//!
//! However it ends, the kernel then removes every process and scratch file. The network holds
//! loopback alone, which matters because libpaxos listens on all addresses.

use std::process::ExitCode;
use std::{env, fs};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, wait};
use nix::unistd::{getegid, geteuid};
use rtnetlink::LinkUnspec;
use tempfile::TempDir;

use crate::Result;
use crate::process::own_command;

pub(crate) const INIT: &str = "__init";
pub(crate) const MEASURE: &str = "__measure";
const ROOTLESS: &str = "PAXLAB_BENCH_ROOTLESS";
const SCRATCH: &str = "/dev/shm";

/// Whether the caller is root only inside the sandbox.
pub(crate) fn is_rootless() -> bool {
    env::var_os(ROOTLESS).is_some()
}

/// A folder on the sandbox's own tmpfs.
pub(crate) fn scratch() -> Result<TempDir> {
    Ok(tempfile::tempdir_in(SCRATCH)?)
}

pub(crate) fn enter(arguments: &[String]) -> Result<ExitCode> {
    let refused = |errno| format!("cannot make namespaces ({errno}); see `paxlab doctor`");
    let (user, group, mut init) = (geteuid(), getegid(), own_command(INIT)?);
    if !user.is_root() {
        unshare(CloneFlags::CLONE_NEWUSER).map_err(refused)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
        init.env(ROOTLESS, "1");
    }
    unshare(CloneFlags::CLONE_NEWPID).map_err(refused)?;
    let status = init.args(arguments).status()?;
    Ok(if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// PID 1: furnishes the namespaces, and reaps the controllers that `paxlab up` leaves to it.
pub(crate) fn init(arguments: &[String]) -> Result<ExitCode> {
    set_pdeathsig(Signal::SIGKILL)?;
    unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET)?;
    let none = None::<&str>;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
    for (kind, place) in [("proc", "/proc"), ("tmpfs", SCRATCH)] {
        mount(Some(kind), place, Some(kind), MsFlags::MS_NOSUID | MsFlags::MS_NODEV, none)
            .map_err(|errno| format!("cannot mount {place}: {errno}"))?;
    }
    raise_loopback()?;
    let worker = own_command(MEASURE)?.args(arguments).spawn()?.id();
    loop {
        match wait()? {
            status if status.pid().is_none_or(|pid| pid.as_raw() as u32 != worker) => {}
            WaitStatus::Exited(_, code) => return Ok(ExitCode::from(code as u8)),
            status => return Err(format!("the benchmark ended with {status:?}").into()),
        }
    }
}

fn raise_loopback() -> Result {
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
        let (connection, handle, _) = rtnetlink::new_connection()?;
        tokio::spawn(connection);
        Ok(handle.link().set(LinkUnspec::new_with_index(1).up().build()).execute().await?)
    })
}
