//! The sending and receiving end of one part of a node.

use std::collections::BTreeMap;

use crate::config::{Config, Way};
use crate::control::{Envelope, Message};
use crate::frame::{Datagram, PAXOS_PORT, Part, Target};
use crate::ids::{NodeId, Port};
use crate::machine::Outbox;
use crate::paxos::{Header, Layout};
use crate::routing::router::Router;
use crate::time::Time;

/// What came to one of the control ports.
#[derive(Debug)]
pub enum Received<'a> {
    /// A peer's message for this part of the node.
    Message(NodeId, Message<'a>),
    /// The router's business, or another part's.
    Nothing,
    /// No control message, or not from a peer.
    Malformed,
}

/// Opens control messages, and sends messages by the node's routes.
#[derive(Debug)]
pub struct Endpoint {
    me: NodeId,
    part: Part,
    /// Any other node has nothing behind [`Port::INNER`].
    is_replica: bool,
    layout: Layout,
    /// The node's routes. Its owner must poll it.
    pub router: Router,
    /// For each peer, the way that its last message took, by the part that sent it. A node of the
    /// first release tries several ways, and must be told which one works.
    peers: BTreeMap<NodeId, BTreeMap<Part, u8>>,
}

impl Endpoint {
    /// The endpoint of `part` of the node that `config` describes.
    pub fn new(config: &Config, part: Part, now: Time) -> Endpoint {
        let peers = config.ways.keys().chain([&config.id]);
        Endpoint {
            me: config.id,
            is_replica: config.is_replica(),
            part,
            layout: config.params.layout,
            router: Router::new(config, now),
            peers: peers.map(|peer| (*peer, BTreeMap::new())).collect(),
        }
    }

    /// Opens a datagram that is no Paxos message.
    pub fn open<'a>(
        &mut self,
        now: Time,
        port: Port,
        datagram: &Datagram<'a>,
        out: &mut Outbox,
    ) -> Received<'a> {
        let is_ours = datagram.port == self.part as u16;
        if !is_ours && datagram.port != Part::Agent as u16 {
            return Received::Nothing;
        }
        let mut open = || {
            let from = NodeId::from_ip(datagram.source)
                .filter(|_| datagram.destination == self.me.ip())?;
            let Envelope { way, message, .. } = Envelope::parse(datagram.payload)?;
            if self.router.handle(now, port, from, &message, out) || !is_ours {
                return Some(Received::Nothing);
            }
            self.peers.get_mut(&from)?.insert(Part::from_port(datagram.source_port)?, way);
            Some(Received::Message(from, message))
        };
        open().unwrap_or(Received::Malformed)
    }

    fn way(&self, to: NodeId, part: Part) -> Option<Way> {
        let port = match [self.part, part] {
            [Part::Agent, Part::Agent] if to == self.me => Port::LOCAL,
            [Part::Agent, _] | [_, Part::Agent] if to == self.me && self.is_replica => Port::INNER,
            _ => return self.router.way(to),
        };
        Some(Way { port, via: to })
    }

    /// Sends a control message to one part of a peer.
    pub fn send(&self, to: NodeId, part: Part, message: &Message<'_>, out: &mut Outbox) {
        if let (Some(Way { port, via }), Some(ways)) = (self.way(to, part), self.peers.get(&to)) {
            let (heard, udp) =
                (ways.get(&part).copied().unwrap_or(0), (self.part as u16, part as u16));
            out.udp(&[port], self.me, Target::Node { to, via }, udp, |bytes| {
                Envelope::write(bytes, heard, message);
            });
        }
    }

    /// Sends a Paxos message to one node alone.
    pub fn paxos(&self, to: NodeId, header: &Header, value: &[u8], out: &mut Outbox) {
        if let Some(Way { port, via }) = self.way(to, Part::Agent) {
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
