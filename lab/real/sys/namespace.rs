//! Making and entering namespaces.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::mount::MsFlags;
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{chdir, getegid, geteuid};
use paxlab_nic::internal::during;

use super::mounts::propagate;
use super::process::AS_ROOT;
use crate::base::error::{Error, Exit, Result};

const THIS_THREAD: &str = "/proc/thread-self/ns/net";

/// Settings that forbid namespaces: the file, the value that forbids, and the one that allows.
const GATES: [(&str, &str, &str); 6] = [
    ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
    ("kernel.unprivileged_userns_clone", "0", "1"),
    ("user.max_user_namespaces", "0", "15000"),
    ("user.max_net_namespaces", "0", "15000"),
    ("user.max_pid_namespaces", "0", "15000"),
    ("user.max_mnt_namespaces", "0", "15000"),
];

fn sysctl_path(name: &str) -> String {
    format!("/proc/sys/{}", name.replace('.', "/"))
}

/// What would make this machine allow namespaces.
pub(crate) fn remedy() -> String {
    let closed = |(name, value, _): &&(&str, &str, &str)| {
        fs::read_to_string(sysctl_path(name)).is_ok_and(|now| now.trim() == *value)
    };
    match GATES.iter().find(closed) {
        Some((name, _, open)) => format!("run `sudo sysctl -w {name}={open}`, or {AS_ROOT}"),
        None if geteuid().is_root() => "raise user.max_user_namespaces and user.max_net_namespaces; a container needs --privileged".into(),
        None => format!("raise user.max_user_namespaces and user.max_net_namespaces, give a container --privileged, or {AS_ROOT}"),
    }
}

/// Blames the machine's rules only for the errors that they cause.
pub(crate) fn denied(error: io::Error, remedy: &str) -> Error {
    match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::EAGAIN) => {
            during("make the lab's namespaces")(error).into()
        }
        _ => Exit::Machine.because(format_args!(
            "this machine denies the namespaces that a lab needs ({error}); {remedy}"
        )),
    }
}

/// Moves this process into new mount and network namespaces, and its children into a new PID
/// namespace, all inside a user namespace if it lacks the right. It must have a single thread.
pub(crate) fn isolate() -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    let all = CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWPID;
    if unshare(all).is_err() {
        unshare(all | CloneFlags::CLONE_NEWUSER)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    }
    // The host's later mounts still reach us, and ours never reach it.
    propagate("/", MsFlags::MS_SLAVE)?;
    // Within the lab they reach every program, though each has its own `/sys`.
    propagate("/", MsFlags::MS_SHARED)
}

/// A network namespace, which lives while this does.
pub(crate) struct Netns(pub(crate) File);

impl Netns {
    pub(crate) fn current() -> io::Result<Netns> {
        File::open(THIS_THREAD).map(Netns)
    }

    pub(crate) fn create() -> io::Result<Netns> {
        Netns::current()?.enter(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Netns::current()
        })
    }

    /// Runs `work` with this thread inside. Sockets and children that it makes stay there.
    pub(crate) fn enter<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let home = Netns::current()?;
        setns(&self.0, CloneFlags::CLONE_NEWNET)?;
        let result = work();
        setns(&home.0, CloneFlags::CLONE_NEWNET)?;
        result
    }

    /// Silences IPv6, and keeps the host's settings from filtering or routing a node's packets.
    pub(crate) fn quieten(&self) -> io::Result<()> {
        self.enter(|| {
            // A kernel without IPv6 has nothing to silence.
            let _ = fs::write(sysctl_path("net.ipv6.conf.default.disable_ipv6"), "1");
            // A detour spends the TTL, and may be long.
            fs::write(sysctl_path("net.ipv4.ip_default_ttl"), "255")?;
            let settings =
                ["conf.all.rp_filter", "conf.default.rp_filter", "conf.default.forwarding"];
            settings
                .iter()
                .try_for_each(|name| fs::write(sysctl_path(&format!("net.ipv4.{name}")), "0"))
        })
    }
}

fn join(path: &str, kind: CloneFlags) -> Result {
    let action = || during(format!("enter {path}"));
    Ok(setns(File::open(path).map_err(action())?, kind).map_err(|errno| action()(errno.into()))?)
}

/// Gives this process the lab's rights, if the lab has a user namespace. It must have one thread.
pub(crate) fn join_user(controller: i32) -> Result {
    let theirs = format!("/proc/{controller}/ns/user");
    let inode = |path: &str| fs::metadata(path).map(|namespace| namespace.ino()).ok();
    if inode(&theirs) == inode("/proc/self/ns/user") {
        Ok(())
    } else {
        join(&theirs, CloneFlags::CLONE_NEWUSER)
    }
}

/// Has `command` run in a node's network and the lab's mounts, and in the lab's PID namespace, so
/// that it ends with the lab. This process stays outside, and keeps nothing of the lab alive.
pub(crate) fn send_into(command: &mut Command, controller: i32, node: Netns) -> Result {
    let folder = std::env::current_dir()
        .ok()
        .and_then(|it| CString::new(it.into_os_string().into_vec()).ok());
    join_user(controller)?;
    join(&format!("/proc/{controller}/ns/pid"), CloneFlags::CLONE_NEWPID)?;
    let mounts = File::open(format!("/proc/{controller}/ns/mnt"))
        .map_err(during("enter the lab's mounts"))?;
    let enter = move || {
        setns(&node.0, CloneFlags::CLONE_NEWNET)?;
        setns(&mounts, CloneFlags::CLONE_NEWNS)?;
        let _ = folder.as_deref().map(chdir);
        Ok(())
    };
    // SAFETY: these are plain system calls.
    unsafe { command.pre_exec(enter) };
    Ok(())
}
