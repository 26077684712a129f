//! What a lab's processes see of the file system, and the host name of each node's.

#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::fcntl::{OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::Mode;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{fchdir, sethostname};

const NOTHING: Option<&str> = None;

/// Sets how mounts at and below `at` pass between namespaces.
pub(super) fn propagate(at: &str, how: MsFlags) -> io::Result<()> {
    Ok(mount(NOTHING, at, NOTHING, MsFlags::MS_REC | how, NOTHING)?)
}

pub(crate) fn mount_new(kind: &str, at: &Path, more: MsFlags) -> io::Result<()> {
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC | more;
    Ok(mount(Some(kind), at, Some(kind), flags, NOTHING)?)
}

/// Mounts a `proc` or `sysfs` over the host's. Without root, the kernel allows that only with the
/// host's options for access times and writing.
pub(crate) fn mount_over(kind: &str, at: &str) -> io::Result<()> {
    let (at, theirs) = (Path::new(at), statvfs(at)?.flags());
    let same = [
        (theirs.contains(FsFlags::ST_NOATIME), MsFlags::MS_NOATIME),
        (theirs.contains(FsFlags::ST_NODIRATIME), MsFlags::MS_NODIRATIME),
        (theirs.bits() & (libc::ST_NOATIME | libc::ST_RELATIME) == 0, MsFlags::MS_STRICTATIME),
        (theirs.contains(FsFlags::ST_RDONLY), MsFlags::MS_RDONLY),
    ];
    mount_new(kind, at, same.into_iter().filter(|it| it.0).map(|it| it.1).collect())
}

pub(crate) fn bind(file: &Path, over: &Path) -> io::Result<()> {
    Ok(mount(Some(file), over, NOTHING, MsFlags::MS_BIND, NOTHING)?)
}

/// A `/sys` that lists this network's interfaces, with the host's cgroups and BPF pins still in it.
fn own_sys() -> io::Result<()> {
    let folder = |path: &str| open(path, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty());
    let (here, theirs) = (folder(".")?, folder("/sys/fs")?);
    propagate("/sys", MsFlags::MS_SLAVE)?;
    mount_over("sysfs", "/sys")?;
    if fchdir(theirs).is_ok() {
        let _ = mount(Some("."), "/sys/fs", NOTHING, MsFlags::MS_BIND | MsFlags::MS_REC, NOTHING);
    }
    Ok(fchdir(here)?)
}

/// Gives the command's process, which must start in a node's network, that node's name and `/sys`.
pub(crate) fn as_node(command: &mut Command, name: &str) {
    let name = name.to_owned();
    let become_node = move || {
        // A container may deny either, and few programs need them.
        let _ = unshare(CloneFlags::CLONE_NEWUTS).and_then(|()| sethostname(&name));
        let _ = unshare(CloneFlags::CLONE_NEWNS).map(|()| own_sys());
        Ok(())
    };
    // SAFETY: these are plain system calls, whose short paths nix copies to the stack.
    unsafe { command.pre_exec(become_node) };
}
