//! The floor: an unreplicated echo over the hops of a consensus request, on the kernel datapath.
//!
//! A request goes proposer1, coordinator, acceptor1, learner1, and its reply returns through the
//! coordinator. Both ends use the packet socket and the blocking wait of the real hosts.

use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, io};

use nix::net::if_::if_nametoindex;
use nix::sys::socket::{setsockopt, sockopt};
use paxlab_nic::internal::{Ring, Traffic, Waiter, now};
use paxlab_wire::internal::{Datagram, NodeId, Outbox, Port, Target, Time};
use serde::{Deserialize, Serialize};

use crate::lab::{Lab, Node};
use crate::process::{Daemon, number, run_json};
use crate::samples::{Samples, Table, summarize};
use crate::{Options, REQUEST_BYTES, Result};

pub(crate) const ROLE: &str = "__echo";
const UDP_PORT: u16 = 34999;
const MTU: usize = 1500;
const REPLY_LIMIT: Duration = Duration::from_secs(5);

/// One end of the echo.
#[derive(Serialize, Deserialize)]
struct End {
    me: NodeId,
    peer: NodeId,
    via: NodeId,
    interface: String,
    /// How long the client runs. The server has no limit.
    length: Option<Duration>,
}

fn find<'a>(nodes: &'a [Node], name: &str) -> Result<&'a Node> {
    Ok(nodes.iter().find(|node| node.name == name).ok_or(format!("fig2 has no {name}"))?)
}

pub(crate) fn measure(options: &Options, samples: &mut Samples) -> Result {
    let lab = Lab::up(&["fig2", "--datapath=kernel"])?;
    let nodes = lab.nodes()?;
    let end = |me: &str, peer: &str, via: &str, length| -> Result<Command> {
        let id = |name| find(&nodes, name).map(|node| NodeId(node.id));
        let link = find(&nodes, me)?.interfaces.iter().find(|link| link.peer == "coordinator");
        let interface = link.ok_or("no link to the coordinator")?.name.clone();
        let end = End { me: id(me)?, peer: id(peer)?, via: id(via)?, interface, length };
        let mut command = lab.command(&["exec", me, "--"]);
        command.arg(env::current_exe()?).args([ROLE, &serde_json::to_string(&end)?]);
        Ok(command)
    };
    let forwarded = || number(&find(&lab.nodes()?, "acceptor1")?.counters, "/forwarded");
    let (_server, mut lines) =
        Daemon::start_piped(&mut end("learner1", "proposer1", "proposer1", None)?)?;
    lines.next().ok_or("the server did not start")??;
    let before = forwarded()?;
    let client = run_json(&mut end("proposer1", "learner1", "acceptor1", Some(options.length))?)?;
    let (micros, seconds): (Vec<f64>, f64) = serde_json::from_value(client)?;
    if forwarded()? - before < micros.len() as f64 {
        return Err("the requests took a short cut past acceptor1".into());
    }
    samples.add(Table::Single, "echo", "", &summarize(micros, seconds).ok_or("no replies")?);
    Ok(())
}

struct Link {
    end: End,
    interface: u32,
    ring: Ring,
    out: Outbox,
    waiter: Waiter,
}

impl Link {
    fn send(&mut self, payload: &[u8]) -> Result {
        let target = Target::Node { to: self.end.peer, via: self.end.via };
        self.out.clear();
        self.out.udp(&[Port(0)], self.end.me, target, (UDP_PORT, UDP_PORT), |bytes| {
            bytes.extend_from_slice(payload);
        });
        match self.ring.socket().send(self.out.frames().map(|(_, frame)| (self.interface, frame))) {
            0 => Ok(()),
            _ => Err("the kernel refused a frame".into()),
        }
    }

    fn receive(&mut self) -> Result<[u8; REQUEST_BYTES]> {
        let deadline = self.end.length.map_or(Time::NEVER, |_| now() + REPLY_LIMIT);
        loop {
            // As the real hosts wait, or this would be no floor.
            let has_frames = || self.ring.has_frames();
            self.waiter.wait([self.ring.socket().as_fd()], has_frames, deadline)?;
            if !has_frames() && now() >= deadline {
                return Err("no reply came".into());
            }
            let mut payload = None;
            self.ring.receive().for_each(|_, frame| {
                payload = Datagram::parse(frame).map(|it| it.payload.try_into())
            });
            if let Some(payload) = payload {
                return Ok(payload?);
            }
        }
    }
}

/// Runs inside a node's network. The server ends with the `paxlab exec` that started it.
pub(crate) fn run_end(arguments: &[String]) -> Result {
    let end: End = serde_json::from_str(arguments.first().ok_or("no end given")?)?;
    // The kernel sees the frames too, and would answer a closed port with ICMP.
    let sink = UdpSocket::bind((end.me.ip(), UDP_PORT))?;
    setsockopt(&sink, sockopt::RcvBuf, &0)?;
    let interface = if_nametoindex(end.interface.as_str())?;
    let mut link = Link {
        interface,
        // On all interfaces, since a request comes in by another link than its reply leaves by.
        ring: Ring::open(Traffic::Udp(&[UDP_PORT]), 0, MTU, 1.0)?,
        out: Outbox::default(),
        waiter: Waiter::default(),
        end,
    };
    let Some(length) = link.end.length else {
        println!("ready");
        loop {
            let request = link.receive()?;
            link.send(&request)?;
        }
    };
    let (started, mut micros, mut request) = (Instant::now(), Vec::new(), [0; REQUEST_BYTES]);
    while started.elapsed() < length {
        request[..8].copy_from_slice(&(micros.len() as u64).to_be_bytes());
        let sent = Instant::now();
        link.send(&request)?;
        if link.receive()? != request {
            return Err("a reply differs from its request".into());
        }
        micros.push(sent.elapsed().as_secs_f64() * 1e6);
    }
    let seconds = started.elapsed().as_secs_f64();
    Ok(serde_json::to_writer(io::stdout().lock(), &(micros, seconds))?)
}
