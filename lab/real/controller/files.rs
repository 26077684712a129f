//! What only the lab sees: its own `/proc`, memory for registers, and the nodes' names.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::mount::MsFlags;
use paxlab_nic::internal::during;

use crate::base::error::{Exit, Result};
use crate::real::sys::mounts::{bind, mount_new, mount_over};
use crate::real::sys::namespace::denied;
use crate::real::sys::process::AS_ROOT;
use crate::topology::{Datapath, Topology};

const HOSTS: &str = "/etc/hosts";

pub(super) struct Names {
    file: PathBuf,
    /// Reads as urgent when a mount comes or goes.
    pub(super) mounts: File,
}

impl Names {
    /// Puts the lab's file over the host's. The kernel drops that mount when the host's is replaced.
    pub(super) fn keep(&self) -> io::Result<()> {
        let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        match identity(HOSTS.as_ref()) {
            Some(theirs) if Some(theirs) != identity(&self.file) => {
                bind(&self.file, HOSTS.as_ref())
            }
            _ => Ok(()),
        }
    }
}

/// `remedy` is for a machine that forbids it.
pub(super) fn mount(topology: &Topology, live: &Path, remedy: &str) -> Result<Names> {
    mount_over("proc", "/proc").map_err(|error| {
        Exit::Machine.because(format_args!("cannot mount the lab's own /proc ({error}). A container that hides parts of /proc forbids that, and needs --privileged; elsewhere, {AS_ROOT}"))
    })?;
    mount_new("tmpfs", live, MsFlags::empty()).map_err(|error| denied(error, remedy))?;
    fs::create_dir(live.join("registers")).map_err(during("make the register folder"))?;
    let nodes: String =
        topology.nodes.iter().map(|node| format!("{} {}\n", node.id.ip(), node.name)).collect();
    let (own, file) = (nix::unistd::gethostname().unwrap_or_default(), live.join("hosts"));
    let hosts = format!("{nodes}127.0.0.1 localhost\n127.0.1.1 {}\n", own.display());
    fs::write(&file, hosts).map_err(during("write the lab's hosts file"))?;
    let names = Names {
        file,
        mounts: File::open("/proc/self/mounts").map_err(during("watch the mounts"))?,
    };
    names.keep().map_err(during("mount the lab's hosts file"))?;
    if topology.datapath == Datapath::Kernel {
        let pins = live.join("bpf");
        fs::create_dir(&pins).and_then(|()| mount_new("bpf", &pins, MsFlags::empty())).map_err(|error| {
            Exit::Machine.because(format_args!("the kernel datapath needs root for eBPF ({error}); use --datapath user, or {AS_ROOT}"))
        })?;
    }
    Ok(names)
}
