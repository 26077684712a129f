//! Copies of the frames on a running lab's links, in the order of their arrival.
//!
//! Each direction of a link has a socket at its receiving end. That is after the link's faults
//! and before a kernel pipeline, so both datapaths look alike and a lost frame is not seen.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use nix::net::if_::if_nametoindex;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sched::{CloneFlags, setns};
use paxlab_nic::internal::{Inbox, PacketSocket, Traffic, during};
use paxlab_wire::internal::{ETHERNET_LEN, NodeId};

use crate::backend::Backend;
use crate::backend::frame::Frame;
use crate::base::error::Result;
use crate::real::client::RealLab;
use crate::real::sys::namespace::join_user;
use crate::real::sys::wait_for;
use crate::topology::{Topology, interface};

/// How long a frame is held, in case an earlier one is still on its way to another socket.
const HOLD: Duration = Duration::from_millis(2);
const IDLE_WAIT: Duration = Duration::from_millis(20);
const WARM_UP_LIMIT: Duration = Duration::from_secs(10);
const CLOSING_THREADS: usize = 64;

pub(crate) struct Tap {
    sockets: Vec<([NodeId; 2], PacketSocket)>,
    inbox: Inbox,
    held: Vec<Frame>,
    /// When every socket was listening.
    pub(crate) opened: Duration,
}

fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Both directions of each link of the named nodes, or with no names of every link.
pub(crate) fn hops(topology: &Topology, names: &[String]) -> Result<Vec<[NodeId; 2]>> {
    let chosen: Vec<NodeId> =
        names.iter().map(|name| Ok(topology.find(name)?.id)).collect::<Result<_>>()?;
    let links = topology.links.iter().map(|link| link.ends);
    Ok(links
        .filter(|ends| chosen.is_empty() || ends.iter().any(|end| chosen.contains(end)))
        .flat_map(|[a, b]| [[a, b], [b, a]])
        .collect())
}

/// The kernel turns timestamps on in the background, and until then gives a frame the time at
/// which it is read. This tries it on the controller's loopback, where no node sees the probes,
/// and leaves the calling thread in that network.
fn await_timestamps(controller: i32) -> io::Result<()> {
    setns(File::open(format!("/proc/{controller}/ns/net"))?, CloneFlags::CLONE_NEWNET)?;
    let (loopback, mut inbox) = (if_nametoindex("lo")?, Inbox::new(0));
    let socket = PacketSocket::open(Traffic::Arriving, loopback)?;
    socket.time_arrivals()?;
    let probe = || {
        socket.send([(loopback, &[0; ETHERNET_LEN][..])].into_iter());
        let sent = wall_clock();
        inbox.fill(&socket).ok()?;
        inbox.times().find(|at| *at < sent).map(drop)
    };
    wait_for(WARM_UP_LIMIT, probe).ok_or_else(|| io::Error::other("frames get no timestamps"))
}

impl Tap {
    /// The process must have a single thread, and keeps the lab's rights afterwards.
    pub(crate) fn open(lab: &RealLab, hops: &[[NodeId; 2]]) -> Result<Tap> {
        let receivers: BTreeSet<NodeId> = hops.iter().map(|[_, to]| *to).collect();
        let namespaces = receivers.into_iter().map(|node| Ok((node, lab.namespace(node)?.1)));
        let (topology, namespaces) =
            (lab.topology(), namespaces.collect::<Result<BTreeMap<_, _>>>()?);
        // Any node would do: a lab has one controller.
        let (controller, _) = lab.namespace(NodeId(1))?;
        join_user(controller)?;
        let listen = |&[from, to]: &[NodeId; 2]| -> io::Result<_> {
            setns(&namespaces[&to].0, CloneFlags::CLONE_NEWNET)?;
            let name = interface(topology.port(to, from).unwrap_or(0));
            let socket =
                PacketSocket::open_for_bundles(Traffic::Arriving, if_nametoindex(name.as_str())?)?;
            socket.time_arrivals()?;
            Ok(([from, to], socket))
        };
        // On a thread that then ends: without root there is no way back to the host's network.
        let sockets: io::Result<_> = thread::scope(|scope| {
            let opening = scope.spawn(|| {
                let sockets = hops.iter().map(listen).collect::<io::Result<_>>()?;
                await_timestamps(controller).map(|()| sockets)
            });
            opening.join().expect("a panic ends the process")
        });
        let sockets = sockets.map_err(during("listen on the lab's links"))?;
        let inbox =
            Inbox::new(if topology.params.bundles { u16::MAX.into() } else { topology.params.mtu });
        let mut tap = Tap { sockets, inbox, held: Vec::new(), opened: Duration::ZERO };
        tap.rest()?;
        tap.take_dropped();
        tap.opened = wall_clock();
        Ok(tap)
    }

    pub(crate) fn links(&self) -> usize {
        self.sockets.len() / 2
    }

    /// Waits briefly for frames, and reads them. Returns the time up to which all have been read.
    fn sweep(&mut self, wait: Duration) -> Result<Duration> {
        let mut polled: Vec<PollFd<'_>> = (self.sockets.iter())
            .map(|(_, socket)| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        // A signal ends the wait, and the caller looks at what it meant.
        let _ = ppoll(&mut polled, Some(wait.into()), None);
        let began = wall_clock();
        let _ = ppoll(&mut polled, Some(Duration::ZERO.into()), None);
        let ready = self.sockets.iter().zip(&polled).filter(|(_, fd)| fd.any() != Some(false));
        for ((hop, socket), _) in ready {
            loop {
                self.inbox.fill(socket).map_err(during("read from the lab's links"))?;
                self.inbox.cut_up(|at, bytes| self.held.push(Frame::arrived(at, *hop, bytes)));
                if !self.inbox.is_full() || self.inbox.times().any(|at| at > began) {
                    break;
                }
            }
        }
        self.held.sort_by_key(|frame| frame.at);
        Ok(began)
    }

    /// The next frames, which may be none. It waits for a few milliseconds at most.
    pub(crate) fn read(&mut self) -> Result<Vec<Frame>> {
        let complete = self.sweep(if self.held.is_empty() { IDLE_WAIT } else { HOLD })?;
        let due = self.held.partition_point(|frame| frame.at + HOLD <= complete);
        Ok(self.held.drain(..due).collect())
    }

    /// Every frame that has arrived by now.
    pub(crate) fn rest(&mut self) -> Result<Vec<Frame>> {
        self.sweep(Duration::ZERO)?;
        Ok(std::mem::take(&mut self.held))
    }

    /// Has the kernel copy only that share of the frames, at random.
    pub(crate) fn sample(&self, share: f64) -> Result {
        let set = self.sockets.iter().try_for_each(|(_, socket)| socket.keep_share(share));
        Ok(set.map_err(during("sample the lab's links"))?)
    }

    /// How many frames came too fast to be copied, since the last call. The lab still got them.
    pub(crate) fn take_dropped(&self) -> u64 {
        self.sockets.iter().map(|(_, socket)| socket.take_overruns()).sum()
    }
}

impl Drop for Tap {
    /// Closing a packet socket waits out a grace period of the kernel's, which many can share.
    fn drop(&mut self) {
        let share = self.sockets.len().div_ceil(CLOSING_THREADS);
        thread::scope(|scope| {
            while !self.sockets.is_empty() {
                let sockets = self.sockets.split_off(self.sockets.len().saturating_sub(share));
                let _ = thread::Builder::new().spawn_scoped(scope, move || drop(sockets));
            }
        });
    }
}
