//! NetPaxos: a switch keeps no state, and passes each request on as it came. The coordinator's one
//! queue is what orders them.

use paxlab_wire::internal::{Config, NodeId, Port};

use super::{Rules, Turn};
use crate::counters::Counter;
use crate::pipeline::Packet;

pub(super) struct NetPaxos {
    /// From the coordinator to the acceptors, or from an acceptor to the learners.
    onward: Vec<Port>,
}

impl NetPaxos {
    pub(super) fn new(Config { id, members, ports, .. }: &Config) -> NetPaxos {
        let is_next = |peer: NodeId| match members.is_acceptor(*id) {
            true => members.learners.contains(&peer),
            false => members.is_acceptor(peer),
        };
        let onward = (0..).map(Port).zip(ports).filter(|(_, port)| is_next(port.peer));
        NetPaxos { onward: onward.map(|(at, _)| at).collect() }
    }
}

impl Rules for NetPaxos {
    fn packet(&mut self, turn: &mut Turn<'_>, _: NodeId, packet: Packet<'_>) -> bool {
        let Config { id, members, ports, .. } = &turn.switch.pipeline.config;
        let orders = |node: &NodeId| members.coordinators.contains(node);
        let is_ordered = ports.get(packet.port.index()).is_some_and(|port| orders(&port.peer));
        let passes = orders(id) || (members.is_acceptor(*id) && is_ordered);
        if passes {
            turn.out.copy(&self.onward, packet.frame, |_| ());
            turn.switch.pipeline.registers.count(Counter::Forwarded);
        }
        passes
    }
}
