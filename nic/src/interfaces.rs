//! Links that are network interfaces, through packet sockets.

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsFd, BorrowedFd};

use nix::net::if_::if_nametoindex;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{setsockopt, sockopt};
use paxlab_wire::internal::{Config, Outbox, Port, PortConfig, Status, Time};

use crate::driver::{Arrived, Links, now};
use crate::ring::Ring;
use crate::socket::{PacketSocket, Traffic, kernel_is};
use crate::start::{Failure, during};

/// Past this many ports, a socket for each would take seconds to close.
const MOST_SOCKETS: usize = 16;
/// A lab of up to so many nodes can afford slots that hold eight of the usual datagrams.
const SMALL_LAB: usize = 16;
const ROOMY_SLOT: usize = 8 * 1040;

fn open_rings(config: &Config, traffic: Traffic, interfaces: &[u32]) -> io::Result<Vec<Ring>> {
    let Config { members, params, .. } = config;
    // The proposers share one window, and each learner may answer each batch.
    let share = if config.tables.is_some() || members.learners.contains(&config.id) {
        1.0
    } else {
        members.learners.len() as f64 / members.proposers.len().max(1) as f64
    };
    // Before that, the sockets that are bound to no interface share one list, which every packet
    // of the whole machine walks, in whatever namespace.
    let most = if kernel_is(6, 15) { 1 } else { MOST_SOCKETS };
    let bindings = if (1..=most).contains(&interfaces.len()) { interfaces } else { &[0] };
    let share = share * (2.0 / bindings.len() as f64).min(1.0);
    // Every node must come to the same figure.
    let others = members.proposers.len() + members.learners.len() + members.coordinators.len();
    let is_small = others + usize::from(members.acceptors) <= SMALL_LAB;
    let slot_payload = params.mtu.saturating_sub(28).max(if is_small { ROOMY_SLOT } else { 0 });
    let open = |interface: &u32| {
        let socket = PacketSocket::unbound()?;
        let socket = if params.bundles { socket.bundling(slot_payload)? } else { socket };
        Ring::on(socket, traffic, *interface, params.mtu, share)
    };
    bindings.iter().map(open).collect()
}

/// The kernel sees our frames too, and would answer a closed port with ICMP.
fn open_sink(config: &Config, port: u16) -> Option<UdpSocket> {
    let sink = UdpSocket::bind((config.id.ip(), port)).ok()?;
    // So that it drops a bundle at once, and does not cut it up first.
    let _ =
        (setsockopt(&sink, sockopt::RcvBuf, &0), setsockopt(&sink, sockopt::UdpGroSegment, &true));
    Some(sink)
}

pub(crate) struct Interfaces {
    /// The index of each port's.
    indexes: Vec<u32>,
    /// The socket of any of them sends on every interface.
    rings: Vec<Ring>,
    /// Stands for the sockets, if there are several.
    any: Option<Epoll>,
    _sinks: Vec<UdpSocket>,
    overruns: u64,
    refused: u64,
}

impl Interfaces {
    pub(crate) fn open(
        config: &Config,
        ports: &[u16],
        traffic: Traffic,
    ) -> Result<Interfaces, Failure> {
        let action = |port: &PortConfig| {
            during::<io::Error>(format!("use the interface {}", port.interface))
        };
        let index = |port: &PortConfig| {
            if_nametoindex(port.interface.as_str()).map_err(|errno| action(port)(errno.into()))
        };
        let indexes: Vec<u32> = config.ports.iter().map(index).collect::<Result<_, _>>()?;
        let rings = open_rings(config, traffic, &indexes)
            .map_err(during("open a packet socket, which takes CAP_NET_RAW"))?;
        for (port, index) in config.ports.iter().zip(&indexes).filter(|_| config.promiscuous) {
            rings[0].socket().promiscuous(*index).map_err(action(port))?;
        }
        let gather = || -> nix::Result<Epoll> {
            let any = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
            let event = EpollEvent::new(EpollFlags::EPOLLIN, 0);
            rings.iter().try_for_each(|ring| any.add(ring.socket(), event))?;
            Ok(any)
        };
        let any =
            (rings.len() > 1).then(gather).transpose().map_err(during("watch the sockets"))?;
        let _sinks = ports.iter().filter_map(|port| open_sink(config, *port)).collect();
        Ok(Interfaces { indexes, rings, any, _sinks, overruns: 0, refused: 0 })
    }
}

impl Links for Interfaces {
    fn receive(&mut self, each: &mut dyn FnMut(Time, Port, &[u8])) -> Arrived {
        let mut arrived = Arrived::default();
        for burst in self.rings.iter_mut().map(Ring::receive).filter(|burst| burst.len > 0) {
            let time = now();
            arrived.is_full |= burst.is_full();
            burst.for_each(|interface, frame| {
                arrived.frames += 1;
                if let Some(port) = self.indexes.iter().position(|known| *known == interface) {
                    each(time, Port(port as u16), frame);
                }
            });
        }
        arrived
    }

    fn has_frames(&self) -> bool {
        self.rings.iter().any(Ring::has_frames)
    }

    fn arrivals(&self) -> BorrowedFd<'_> {
        self.any.as_ref().map_or(self.rings[0].socket().as_fd(), |any| any.0.as_fd())
    }

    fn false_alarm(&self) {
        self.rings.iter().for_each(|ring| ring.socket().clear_error());
    }

    fn send(&mut self, out: &Outbox) {
        let frames = out.frames().map(|(port, frame)| (self.indexes[port.index()], frame));
        self.refused += self.rings[0].socket().send(frames);
    }

    fn counters(&mut self) -> Status {
        let sum = |figure: fn(&Ring) -> u64| self.rings.iter().map(figure).sum::<u64>();
        self.overruns += sum(|ring| ring.socket().take_overruns());
        Status::counting([
            ("bundled", sum(|ring| ring.bundled)),
            ("drop_buffer_full", self.overruns + sum(|ring| ring.truncated)),
            ("drop_send_failed", self.refused),
        ])
    }
}
