//! Sends to a peer by a way that works.
//!
//! Each control message says which way it took and which of the peer's ways was last heard. A node
//! whose question goes unanswered sends by every way and says so, which makes the peer do the
//! same. Each direction thus finds its own way, also where a link fails in one direction only.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::config::{Config, Way};
use crate::control::{Envelope, Message};
use crate::frame::{Datagram, PAXOS_PORT, Part, Target};
use crate::ids::{NodeId, Port};
use crate::machine::Outbox;
use crate::paxos::{Header, Layout};
use crate::time::Time;

#[derive(Debug, Default)]
struct Peer {
    /// The best of our ways that the peer hears.
    chosen: u8,
    /// The best of its ways that we hear, and when.
    heard: (u8, Time),
    unanswered_since: Option<Time>,
    /// Until when to send by every way, because the peer hears none. It says so again if need be.
    flood_until: Time,
    /// When to try the ways that are better than `chosen` again.
    retry_better_at: Time,
}

/// The sending and receiving end of one part of a node.
#[derive(Debug)]
pub struct Post {
    me: NodeId,
    part: Part,
    layout: Layout,
    silence: Duration,
    ways: BTreeMap<NodeId, Vec<Way>>,
    peers: BTreeMap<(NodeId, Part), Peer>,
}

impl Post {
    /// The post of `part` of the node that `config` describes.
    pub fn new(config: &Config, part: Part) -> Post {
        let mut ways = config.ways.clone();
        if part == Part::Agent {
            ways.insert(config.id, vec![Way { port: Port::LOCAL, via: config.id }]);
        }
        Post {
            me: config.id,
            part,
            layout: config.params.layout,
            silence: config.params.heartbeat * 3 / 2,
            ways,
            peers: BTreeMap::new(),
        }
    }

    /// The sender and message of a datagram, if it is a control message to this part from a peer.
    pub fn open<'a>(
        &mut self,
        now: Time,
        datagram: &Datagram<'a>,
    ) -> Option<(NodeId, Message<'a>)> {
        if datagram.port != self.part as u16 || datagram.destination != self.me.ip() {
            return None;
        }
        let from = NodeId::from_ip(datagram.source).filter(|node| self.ways.contains_key(node))?;
        let part = Part::from_port(datagram.source_port)?;
        let Envelope { way, heard, message } = Envelope::parse(datagram.payload)?;
        let peer = self.peers.entry((from, part)).or_default();
        if way <= peer.heard.0 || now.since(peer.heard.1) >= self.silence {
            peer.heard = (way, now);
        }
        if heard == Envelope::DEAF {
            peer.flood_until = now + self.silence;
        } else {
            (peer.chosen, peer.flood_until) = (heard, now);
        }
        peer.unanswered_since = None;
        Some((from, message))
    }

    /// Sends a message that expects to hear from the peer soon.
    pub fn ask(&mut self, now: Time, to: (NodeId, Part), message: &Message<'_>, out: &mut Outbox) {
        self.peers.entry(to).or_default().unanswered_since.get_or_insert(now);
        self.tell(now, to, message, out);
    }

    /// Sends a message that expects nothing.
    pub fn tell(&mut self, now: Time, to: (NodeId, Part), message: &Message<'_>, out: &mut Outbox) {
        let Some(ways) = self.ways.get(&to.0) else { return };
        let peer = self.peers.entry(to).or_default();
        let deaf = peer.unanswered_since.is_some_and(|since| now.since(since) >= self.silence);
        let chosen = usize::from(peer.chosen);
        let range = if deaf || now < peer.flood_until || chosen >= ways.len() {
            0..ways.len()
        } else if now >= peer.retry_better_at {
            peer.retry_better_at = now + self.silence;
            0..chosen + 1
        } else {
            chosen..chosen + 1
        };
        let heard = if deaf { Envelope::DEAF } else { peer.heard.0 };
        for index in range {
            let Way { port, via } = ways[index];
            let udp = (self.part as u16, to.1 as u16);
            out.udp(&[port], self.me, Target::Node { to: to.0, via }, udp, |bytes| {
                Envelope::write(bytes, index as u8, heard, message);
            });
        }
    }

    /// The way that a switch is known to hear, or else the planned route, and its rank from 0.
    pub fn way(&self, switch: NodeId) -> Option<(usize, Way)> {
        let ways = self.ways.get(&switch)?;
        let chosen = self.peers.get(&(switch, Part::Agent)).map_or(0, |peer| peer.chosen.into());
        let rank = if chosen < ways.len() { chosen } else { 0 };
        Some((rank, *ways.get(rank)?))
    }

    /// Sends a Paxos message to one switch alone.
    pub fn paxos(&self, to: NodeId, header: &Header, value: &[u8], out: &mut Outbox) {
        if let Some((_, Way { port, via })) = self.way(to) {
            self.paxos_on(port, Target::Node { to, via }, header, value, out);
        }
    }

    /// Sends a Paxos message on one port.
    pub fn paxos_on(
        &self,
        port: Port,
        to: Target,
        header: &Header,
        value: &[u8],
        out: &mut Outbox,
    ) {
        out.udp(&[port], self.me, to, (PAXOS_PORT, PAXOS_PORT), |bytes| {
            self.layout.write(bytes, header, value);
        });
    }
}
