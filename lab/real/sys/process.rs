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
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction, signal};
use nix::sys::signalfd::SignalFd;
use nix::sys::stat::Mode;
use nix::unistd::{ForkResult, Pid};

pub(crate) const OWN_PATH: &str = "/proc/self/exe";
pub(crate) const OWN_NAME: &str = "paxlab";
/// In the controller's advice. Whoever started it adds the command.
pub(crate) const AS_ROOT: &str = "run it as root";

/// A process, whatever becomes of its number.
pub(crate) struct Handle(OwnedFd);

impl Handle {
    pub(crate) fn open(pid: i32) -> io::Result<Handle> {
        // SAFETY: the call takes no pointer.
        let fd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Handle(unsafe { OwnedFd::from_raw_fd(fd as i32) }))
    }

    pub(crate) fn kill(&self) -> io::Result<()> {
        // SAFETY: the only pointer is null, which the call allows.
        let sent = unsafe {
            libc::syscall(
                libc::SYS_pidfd_send_signal,
                self.0.as_raw_fd(),
                libc::SIGKILL,
                0_usize,
                0,
            )
        };
        Ok(Errno::result(sent).map(drop)?)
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

/// Lets the command's process keep `fds`, which must stay open until it has started, and none of
/// those that this process inherited. Children of other threads do not get them.
pub(crate) fn inherit_only(command: &mut Command, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    let open = fs::read_dir("/proc/self/fd")?
        .flatten()
        .filter_map(|it| it.file_name().to_str()?.parse().ok());
    let others = open.filter(|fd| *fd > 2).map(|fd| (fd, libc::FD_CLOEXEC));
    let flags: Vec<(i32, i32)> = others.chain(fds.iter().map(|fd| (fd.as_raw_fd(), 0))).collect();
    // SAFETY: fcntl is safe to call between fork and exec, and takes no pointer here. It fails
    // only for a descriptor that has been closed since.
    unsafe {
        command.pre_exec(move || {
            flags.iter().for_each(|(fd, flag)| _ = libc::fcntl(*fd, libc::F_SETFD, *flag));
            Ok(())
        })
    };
    Ok(())
}

/// Runs a command, and returns its exit code. The kernel reaps it, since a PID namespace cannot
/// end while one of its processes waits for a parent that has been stopped. This process must
/// have a single thread.
pub(crate) fn run_unreaped(mut command: Command) -> io::Result<i32> {
    let mut child = command.spawn()?;
    drop(command);
    let ended = SigSet::from(Signal::SIGCHLD);
    ended.thread_block()?;
    let flags = SaFlags::SA_NOCLDWAIT | SaFlags::SA_NOCLDSTOP;
    // SAFETY: the default action installs no handler.
    unsafe {
        sigaction(Signal::SIGCHLD, &SigAction::new(SigHandler::SigDfl, flags, SigSet::empty()))
    }?;
    if let Ok(Some(status)) = child.try_wait() {
        return Ok(exit_code(status));
    }
    let signals = SignalFd::new(&ended)?;
    loop {
        match signals.read_signal() {
            Ok(Some(info)) if info.ssi_pid == child.id() && info.ssi_code > 0 => {
                return Ok(
                    info.ssi_status + if info.ssi_code == libc::CLD_EXITED { 0 } else { 128 }
                );
            }
            Ok(_) | Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
}

/// The signals that ask a command to stop. Under `nohup`, a hang-up is not one of them.
pub(crate) fn stop_signals() -> Vec<i32> {
    // SAFETY: all zeros is a valid sigaction, which the call only fills in.
    let is_immune = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    };
    [libc::SIGINT, libc::SIGTERM].into_iter().chain((!is_immune).then_some(libc::SIGHUP)).collect()
}

/// This very command, for root. sudo has its own `PATH`, and drops `PAXLAB_HOME`.
pub(crate) fn sudo_line() -> String {
    let set = |name: &str| {
        Some(format!("{name}={}", std::env::var(name).ok().filter(|it| !it.is_empty())?))
    };
    let variables = Vec::from_iter(["PAXLAB_HOME", "PAXLAB_LAB"].into_iter().filter_map(set));
    let mut words = vec!["sudo".to_owned()];
    words.extend(variables.first().map(|_| "env".into()).into_iter().chain(variables));
    words.push(std::env::current_exe().map_or(OWN_NAME.into(), |path| path.display().to_string()));
    words.extend(std::env::args_os().skip(1).map(|word| word.display().to_string()));
    shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default()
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

/// Has `command` run that much nicer than this process.
pub(crate) fn nice(command: &mut Command, by: i32) {
    let lower = move || {
        // SAFETY: the call takes no pointer. A refusal only costs speed.
        unsafe { libc::nice(by) };
        Ok(())
    };
    // SAFETY: the hook only makes system calls.
    unsafe { command.pre_exec(lower) };
}

/// From now on the calling thread runs only while no other wants the CPU. Without root there is no
/// way back.
pub(crate) fn run_when_idle() {
    // SAFETY: the parameter is a live sched_param. A refusal only costs speed.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_IDLE, &libc::sched_param { sched_priority: 0 })
    };
}
