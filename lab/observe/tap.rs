//! Copies of the frames on a running lab's links, in the order of their arrival.
//!
//! Each direction of a link has a socket at its receiving end. That is after the link's faults
//! and before a kernel pipeline, so both datapaths look alike and a lost frame is not seen.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use nix::net::if_::if_nametoindex;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sched::{CloneFlags, setns};
use paxlab_nic::internal::{Inbox, PacketSocket, Traffic, during};
use paxlab_wire::internal::NodeId;

use crate::backend::Lab;
use crate::controller::client::RealLab;
use crate::error::Result;
use crate::sys::namespace::join_user;
use crate::topology::{Topology, interface};

/// How long a frame is held, in case an earlier one is still on its way to another socket.
const HOLD: Duration = Duration::from_millis(2);
const IDLE_WAIT: Duration = Duration::from_millis(20);
/// The kernel turns timestamps on in the background, and does not say when it has.
const WARM_UP: Duration = Duration::from_millis(10);
const CLOSING_THREADS: usize = 64;

pub(crate) struct Frame {
    /// Since the Unix epoch, by the kernel.
    pub(crate) at: Duration,
    /// The sending and the receiving end of its link.
    pub(crate) hop: [NodeId; 2],
    pub(crate) bytes: Vec<u8>,
}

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

impl Tap {
    /// The process must have a single thread, and keeps the lab's rights afterwards.
    pub(crate) fn open(lab: &RealLab, hops: &[[NodeId; 2]]) -> Result<Tap> {
        let (topology, mut namespaces) = (lab.topology(), BTreeMap::new());
        for [_, to] in hops {
            if !namespaces.contains_key(to) {
                namespaces.insert(*to, lab.namespace(*to)?);
            }
        }
        namespaces.values().take(1).try_for_each(|(controller, _)| join_user(*controller))?;
        let listen = |&[from, to]: &[NodeId; 2]| -> io::Result<_> {
            setns(&namespaces[&to].1.0, CloneFlags::CLONE_NEWNET)?;
            let name = interface(topology.port(to, from).unwrap_or(0));
            let socket = PacketSocket::open(Traffic::Arriving, if_nametoindex(name.as_str())?)?;
            socket.time_arrivals()?;
            Ok(([from, to], socket))
        };
        // On a thread that then ends: without root there is no way back to the host's network.
        let sockets: io::Result<_> = thread::scope(|scope| {
            let opening = scope.spawn(|| hops.iter().map(listen).collect());
            opening.join().expect("a panic ends the process")
        });
        let sockets = sockets.map_err(during("listen on the lab's links"))?;
        thread::sleep(WARM_UP);
        let inbox = Inbox::timed(topology.params.mtu);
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
                socket.receive(&mut self.inbox).map_err(during("read from the lab's links"))?;
                let burst = self.inbox.frames().zip(self.inbox.times());
                let frames =
                    burst.map(|((_, bytes), at)| Frame { at, hop: *hop, bytes: bytes.into() });
                self.held.extend(frames);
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
