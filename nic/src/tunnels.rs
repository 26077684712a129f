//! Links that are UDP tunnels. They take no privilege, and no Ethernet between the nodes.
//!
//! A datagram holds the lab's number, the ids of the link's two ends, and one frame.

use std::io::IoSlice;
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{io, thread};

use nix::sys::socket::{MsgFlags, SockaddrStorage, sendmsg, setsockopt, sockopt};
use paxlab_wire::internal::{self as wire, Config, NodeId, Outbox, Port, Status, Time};

use crate::driver::{Arrived, Links, now};
use crate::start::{Failure, during};

const BURST: usize = 64;
const BUFFER_BYTES: usize = 4 << 20;
/// How often a peer's name is looked up: until it has an address, and after that.
const LOOK_UP_EVERY: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(2)];

type Label = [u8; 8];

fn label(lab: u32, from: NodeId, to: NodeId) -> Label {
    (u64::from(lab) << 32 | u64::from(from.0) << 16 | u64::from(to.0)).to_be_bytes()
}

/// Tells of each new address of a name, since a pod that comes back has another. A look-up may
/// take seconds, so each name has a thread.
fn follow(name: &str, port: usize, is_ipv4: bool, news: &Sender<(usize, SocketAddr)>) {
    let mut known = None;
    loop {
        let found = name.to_socket_addrs().into_iter().flatten().find(|it| it.is_ipv4() == is_ipv4);
        if let Some(address) = found.filter(|_| found != known) {
            known = found;
            if news.send((port, address)).is_err() {
                return;
            }
        }
        thread::sleep(LOOK_UP_EVERY[usize::from(known.is_some())]);
    }
}

struct Tunnel {
    outgoing: Label,
    incoming: Label,
    /// Where the peer's name last led, or its last datagram came from.
    peer: Option<SocketAddr>,
}

pub(crate) struct Tunnels {
    socket: UdpSocket,
    /// By port.
    tunnels: Vec<Tunnel>,
    found: Receiver<(usize, SocketAddr)>,
    room: Vec<u8>,
    strays: u64,
    unsent: u64,
}

impl Tunnels {
    pub(crate) fn open(config: &Config, ends: &wire::Tunnels) -> Result<Tunnels, Failure> {
        let (news, found) = mpsc::channel();
        let bind = || -> io::Result<UdpSocket> {
            let socket = UdpSocket::bind(&ends.listen)?;
            socket.set_nonblocking(true)?;
            setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES)?;
            let is_ipv4 = socket.local_addr()?.is_ipv4();
            for (port, name) in ends.peers.iter().cloned().enumerate() {
                let news = news.clone();
                thread::Builder::new().spawn(move || follow(&name, port, is_ipv4, &news))?;
            }
            Ok(socket)
        };
        let socket = bind().map_err(during(format_args!("listen on {}", ends.listen)))?;
        let tunnels = config.ports.iter().map(|port| Tunnel {
            outgoing: label(ends.lab, config.id, port.peer),
            incoming: label(ends.lab, port.peer, config.id),
            peer: None,
        });
        let (tunnels, room) = (tunnels.collect(), vec![0; 1 << 16]);
        Ok(Tunnels { socket, tunnels, found, room, strays: 0, unsent: 0 })
    }
}

impl Links for Tunnels {
    fn receive(&mut self, each: &mut dyn FnMut(Time, Port, &[u8])) -> Arrived {
        let mut frames = 0;
        while frames < BURST
            && let Ok((len, source)) = self.socket.recv_from(&mut self.room)
        {
            frames += 1;
            let known = self.room[..len].split_first_chunk().and_then(|(label, frame)| {
                Some((self.tunnels.iter().position(|it| it.incoming == *label)?, frame))
            });
            match known {
                Some((port, frame)) => {
                    self.tunnels[port].peer = Some(source);
                    each(now(), Port(port as u16), frame);
                }
                None => self.strays += 1,
            }
        }
        Arrived { frames, is_full: frames == BURST }
    }

    fn has_frames(&self) -> bool {
        self.socket.peek_from(&mut [0]).is_ok()
    }

    fn arrivals(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    fn send(&mut self, out: &Outbox) {
        self.found.try_iter().for_each(|(port, address)| self.tunnels[port].peer = Some(address));
        for (port, frame) in out.frames() {
            let Tunnel { outgoing, peer, .. } = &self.tunnels[port.index()];
            let parts = [IoSlice::new(outgoing), IoSlice::new(frame)];
            let sent = peer.map(SockaddrStorage::from).and_then(|peer| {
                sendmsg(self.socket.as_raw_fd(), &parts, &[], MsgFlags::empty(), Some(&peer)).ok()
            });
            self.unsent += u64::from(sent.is_none());
        }
    }

    fn counters(&mut self) -> Status {
        Status::counting([("drop_stray", self.strays), ("drop_send_failed", self.unsent)])
    }
}
