//! Processes across PID namespaces.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::sys::stat::Mode;
use nix::unistd::{ForkResult, Pid};

pub(crate) const OWN_PATH: &str = "/proc/self/exe";
pub(crate) const OWN_NAME: &str = "paxlab";

/// A process, whatever becomes of its number.
pub(crate) struct Handle(OwnedFd);

impl Handle {
    pub(crate) fn open(pid: i32) -> io::Result<Handle> {
        // SAFETY: the call takes no pointer.
        let fd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Handle(unsafe { OwnedFd::from_raw_fd(fd as i32) }))
    }

    /// Whether it ends within `limit`. The first process of a PID namespace ends last.
    pub(crate) fn ends_within(&self, limit: Duration) -> bool {
        let limit = PollTimeout::try_from(limit).unwrap_or(PollTimeout::MAX);
        loop {
            match poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], limit) {
                Err(Errno::EINTR) => {}
                ready => return ready == Ok(1),
            }
        }
    }

    /// Its number in the PID namespace of the `/proc` that `proc` is open on.
    pub(crate) fn pid_in(&self, proc: &File) -> Option<i32> {
        let path = format!("self/fdinfo/{}", self.0.as_raw_fd());
        let info =
            openat(proc, path.as_str(), OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty()).ok()?;
        io::read_to_string(File::from(info))
            .ok()?
            .lines()
            .find_map(|line| line.strip_prefix("Pid:")?.trim().parse().ok())
    }
}

/// Forks. Returns true in the child. The process must have a single thread.
pub(crate) fn fork() -> io::Result<bool> {
    assert_eq!(fs::read_dir("/proc/self/task")?.count(), 1, "fork with several threads");
    // SAFETY: with one thread, the child inherits no lock that is held.
    Ok(matches!(unsafe { nix::unistd::fork() }?, ForkResult::Child))
}

/// Has the kernel kill the command's process when the thread that spawns it ends.
pub(crate) fn tie_to_us(command: &mut Command) -> &mut Command {
    // SAFETY: prctl is safe to call between fork and exec.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) }
}

/// Lets the command's process keep `fds`, which must stay open until it has started. Children of
/// other threads do not get them.
pub(crate) fn inherit(command: &mut Command, fds: &[BorrowedFd<'_>]) {
    for fd in fds.iter().map(AsRawFd::as_raw_fd) {
        // SAFETY: fcntl is safe to call between fork and exec, and takes no pointer here.
        unsafe {
            command
                .pre_exec(move || Ok(Errno::result(libc::fcntl(fd, libc::F_SETFD, 0)).map(drop)?))
        };
    }
}

/// How a process ended, as a shell reports it.
pub(crate) fn exit_code(status: ExitStatus) -> i32 {
    status.code().unwrap_or(128 + status.signal().unwrap_or(0))
}

/// This very binary, even if its file has been replaced.
pub(crate) fn own_command() -> Command {
    let mut command = Command::new(OWN_PATH);
    command.arg0(OWN_NAME);
    command
}

/// A lab has a few descriptors for each node, and a file size limit should read as a full disk.
pub(crate) fn relax_limits() {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most.min(1 << 16), most);
    }
    // SAFETY: ignoring a signal installs no handler.
    let _ = unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) };
}

/// A process's state letter and its parent.
fn state(pid: i32) -> Option<(char, i32)> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.chars().next()?, fields.next()?.parse().ok()?))
}

/// Whether a process is exiting, or has yet to act on a signal that may end it. Closing a packet
/// socket takes milliseconds, so a node is dead well before its parent is told.
pub(crate) fn is_unsettled(pid: Pid) -> bool {
    const EXITING_OR_SIGNALLED: u64 = 0x404;
    const KILL: u64 = 1 << 8;
    let read = |file: &str| {
        fs::read(format!("/proc/{pid}/{file}"))
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
    };
    // In the order in which a signal moves: from pending, to the flags.
    let (Ok(status), Ok(stat)) = (read("status"), read("stat")) else { return false };
    let mask = |key: &str| {
        status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix(key)?.trim(), 16).ok())
            .unwrap_or(0)
    };
    let fields: Vec<&str> =
        stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
    let flags: u64 = fields.get(6).and_then(|flags| flags.parse().ok()).unwrap_or(0);
    let acts_on = if fields.first() == Some(&"T") { KILL } else { !mask("SigBlk:") };
    flags & EXITING_OR_SIGNALLED != 0 || (mask("SigPnd:") | mask("ShdPnd:")) & acts_on != 0
}

/// The living descendants of this process, PID 1, in a network namespace, and whether each is
/// stopped. That takes in a program's daemons, and leaves out what `paxlab exec` started.
pub(crate) fn descendants_in(namespace: &File) -> Vec<(Pid, bool)> {
    let inode = namespace.metadata().map_or(0, |namespace| namespace.ino());
    let pids = fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let ours = |pid: &i32| {
        std::iter::successors(state(*pid), |(_, parent)| state(*parent))
            .any(|(_, parent)| parent == 1)
    };
    let inside = |pid: &i32| {
        fs::metadata(format!("/proc/{pid}/ns/net")).is_ok_and(|theirs| theirs.ino() == inode)
    };
    pids.filter(inside)
        .filter(ours)
        .filter_map(|pid| Some((Pid::from_raw(pid), "Tt".contains(state(pid)?.0))))
        .collect()
}
