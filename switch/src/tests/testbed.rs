//! The kernel datapath on veth links, in namespaces that end with the test.

use std::io::Write;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{env, fs, iter, panic, thread};

use aya::maps::MapData;
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::mount::{MsFlags, mount};
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::{CloneFlags, CpuSet, sched_getaffinity, sched_setaffinity, unshare};
use nix::unistd::{Pid, geteuid};
use paxlab_nic::internal::{Inbox, PacketSocket, Traffic};
use paxlab_wire::internal::{Config, Port, Time};

use super::fixture::announce;
use crate::kernel::Datapath;
use crate::memory::Memory;
use crate::registers::Registers;
use crate::switch::Switch;

const MTU: usize = 65_535;
/// Only turns a hang into a failure.
const WATCHDOG: Duration = Duration::from_secs(60);

pub(super) type Frames = Vec<(Port, Vec<u8>)>;

pub(super) fn skip(why: &str) {
    assert!(env::var_os("PAXLAB_NO_SKIPS").is_none(), "PAXLAB_NO_SKIPS is set, but {why}");
    announce(&format!("SKIPPED, for {why}"));
}

pub(super) fn cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu).unwrap()).collect()
}

pub(super) struct Testbed {
    bpffs: PathBuf,
    /// The switch's end of each link, and the test's.
    ports: Vec<u32>,
    wires: Vec<u32>,
    serial: AtomicU64,
}

/// Runs `test` on a thread of its own, since namespaces belong to a thread.
pub(super) fn with_links(links: u16, test: impl FnOnce(&Testbed) + Send) {
    if !geteuid().is_root() {
        return skip("loading eBPF takes root");
    }
    let folder = tempfile::tempdir().unwrap();
    let inside = || {
        match unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS) {
            Err(Errno::EPERM) => return skip("this root may not make namespaces"),
            result => result.unwrap(),
        }
        test(&Testbed::build(folder.path(), links));
    };
    let named = thread::Builder::new().name(thread::current().name().unwrap_or("test").into());
    let outcome = thread::scope(|scope| named.spawn_scoped(scope, inside).unwrap().join());
    outcome.unwrap_or_else(|cause| panic::resume_unwind(cause));
}

impl Testbed {
    fn build(bpffs: &Path, links: u16) -> Testbed {
        let none = None::<&str>;
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
        mount(Some("bpf"), bpffs, Some("bpf"), MsFlags::empty(), none).unwrap();
        // Neighbour discovery would pass for the switch's output.
        let ipv6 = Path::new("/proc/sys/net/ipv6/conf/default/disable_ipv6");
        if ipv6.exists() {
            fs::write(ipv6, "1").unwrap();
        }
        let mut ip =
            Command::new("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn().unwrap();
        // Two links more, which the switch is not on, carry the markers of each `Tap`.
        for n in 0..links + 2 {
            let script = format!(
                "link add port{n} mtu {MTU} type veth peer name wire{n} mtu {MTU}\n\
                 link set port{n} up\nlink set wire{n} up\n"
            );
            ip.stdin.as_mut().unwrap().write_all(script.as_bytes()).unwrap();
        }
        assert!(ip.wait().unwrap().success());
        // A link drops frames until the kernel has noticed its carrier.
        let waiting = |flags: InterfaceFlags| {
            flags.contains(InterfaceFlags::IFF_UP) && !flags.contains(InterfaceFlags::IFF_RUNNING)
        };
        let began = Instant::now();
        while getifaddrs().unwrap().any(|link| waiting(link.flags)) {
            assert!(began.elapsed() < WATCHDOG, "the links never came up");
            thread::yield_now();
        }
        let ends =
            |end| (0..links + 2).map(|n| if_nametoindex(&*format!("{end}{n}")).unwrap()).collect();
        Testbed { bpffs: bpffs.into(), ports: ends("port"), wires: ends("wire"), serial: 0.into() }
    }

    /// A folder for blank registers.
    pub(super) fn pins(&self) -> PathBuf {
        self.bpffs.join(self.serial.fetch_add(1, SeqCst).to_string())
    }

    /// Starts a switch as its process does. The memory is a second view of the registers.
    pub(super) fn start(&self, config: &Config, pins: &Path) -> (Registers, Memory, Datapath) {
        let (registers, mut datapath) = Datapath::load(config, pins).unwrap();
        Switch::new(config, registers.clone(), Time(0), 0);
        datapath.attach(config).unwrap();
        let map = MapData::from_pin(pins.join("registers")).unwrap();
        (registers, Memory::shared(map.fd().as_fd(), Registers::size(config)).unwrap(), datapath)
    }

    /// Binds the calling thread to the first or second of its CPUs, where the program then runs
    /// for each frame that it sends.
    pub(super) fn tap(&self, nth_cpu: usize) -> Tap<'_> {
        let mut only = CpuSet::new();
        only.set(cpus()[nth_cpu]).unwrap();
        sched_setaffinity(Pid::from_raw(0), &only).unwrap();
        let link = self.ports.len() - 1 - nth_cpu;
        let markers = PacketSocket::open(Traffic::Arriving, self.ports[link]).unwrap();
        Tap { testbed: self, marker_link: Port(link as u16), markers, inbox: Inbox::new(MTU) }
    }

    /// Gets the switch's output, and what the program leaves to the process.
    pub(super) fn listen(&self) -> Listener {
        let open = |traffic| PacketSocket::open(traffic, 0).unwrap();
        Listener { arriving: open(Traffic::Arriving), process: open(Traffic::Ip) }
    }
}

pub(super) struct Listener {
    arriving: PacketSocket,
    process: PacketSocket,
}

/// One thread's hold on the links.
pub(super) struct Tap<'a> {
    testbed: &'a Testbed,
    marker_link: Port,
    markers: PacketSocket,
    inbox: Inbox,
}

impl Tap<'_> {
    pub(super) fn send(&self, port: Port, frame: &[u8]) {
        assert_eq!(self.markers.send(iter::once((self.testbed.wires[port.index()], frame))), 0);
    }

    /// Waits until all that this thread sent has crossed one link in, and one link out. A CPU
    /// delivers frames in order, so a marker for each crossing shows that.
    pub(super) fn settle(&mut self) {
        for _ in 0..2 {
            self.send(self.marker_link, &[0xff; 14]);
            let ready = &mut [PollFd::new(self.markers.as_fd(), PollFlags::POLLIN)];
            let timeout = PollTimeout::try_from(WATCHDOG).unwrap();
            assert_eq!(poll(ready, timeout), Ok(1), "a marker was lost");
            self.inbox.fill(&self.markers).unwrap();
        }
    }

    fn drain(&mut self, socket: &PacketSocket, ends: &[u32]) -> Frames {
        let mut frames = Vec::new();
        loop {
            self.inbox.fill(socket).unwrap();
            frames.extend(self.inbox.frames().filter_map(|(interface, frame)| {
                let port = ends.iter().position(|end| *end == interface)?;
                Some((Port(port as u16), frame.to_vec()))
            }));
            if !self.inbox.is_full() {
                assert_eq!(socket.take_overruns(), 0, "the test missed frames");
                return frames;
            }
        }
    }

    pub(super) fn output(&mut self, listener: &Listener) -> Frames {
        self.drain(&listener.arriving, &self.testbed.wires)
    }

    pub(super) fn left_to_process(&mut self, listener: &Listener) -> Frames {
        self.drain(&listener.process, &self.testbed.ports)
    }
}
