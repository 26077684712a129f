//! What a switch does with each frame: bounded work, and no timers. `bpf/pipeline.c` is its twin.

pub(crate) mod acceptor;
pub(crate) mod coordinator;

use std::collections::BTreeMap;

use paxlab_wire::internal::{
    Config, Datagram, ETHERNET_LEN, GROUP, HEADERS_LEN, Header, Kind, NodeId, Outbox, PAXOS_PORT,
    Part, Port, Round, Tables, Target, destination_ip, rewrite, spend_hop,
};

use crate::counters::Counter;
use crate::registers::Registers;

/// What the pipeline passes to the agent.
pub(crate) enum Punt<'a> {
    /// A control message.
    Control(Datagram<'a>),
    /// A request that came while this coordinator does not lead.
    Request(Header, &'a [u8]),
    /// A request that came while the window is full.
    Backlog { frame: &'a [u8], value: &'a [u8] },
    /// An acceptor's 1B or 2B for this switch's repair.
    Answer(NodeId, Header, &'a [u8]),
    /// This acceptor's 1B or 2B for a coordinator's repair.
    Relay(NodeId, Header, Vec<u8>),
}

type Verdict<'a> = Result<Option<Punt<'a>>, Counter>;

/// A parsed Paxos frame.
#[derive(Clone, Copy)]
pub(crate) struct Packet<'a> {
    pub(crate) port: Port,
    pub(crate) frame: &'a [u8],
    pub(crate) multicast: bool,
    pub(crate) header: Header,
    pub(crate) value: &'a [u8],
}

pub(crate) struct Pipeline {
    pub(crate) config: Config,
    pub(crate) registers: Registers,
    pub(crate) tables: Tables,
}

impl Pipeline {
    pub(crate) fn new(config: &Config, registers: Registers) -> Pipeline {
        let tables = config.tables.clone().unwrap_or_default();
        Pipeline { config: config.clone(), registers, tables }
    }

    /// Runs one frame through the stages, and counts it if it is dropped.
    pub(crate) fn process<'a>(
        &self,
        port: Port,
        frame: &'a [u8],
        out: &mut Outbox,
    ) -> Option<Punt<'a>> {
        self.parse(port, frame, out).unwrap_or_else(|cause| {
            self.registers.count(cause);
            None
        })
    }

    fn parse<'a>(&self, port: Port, frame: &'a [u8], out: &mut Outbox) -> Verdict<'a> {
        if frame.len() < ETHERNET_LEN {
            return Err(Counter::Malformed);
        }
        let (me, ip) = (self.config.id, destination_ip(frame));
        let multicast = ip == Some(GROUP);
        if !multicast {
            let addressee = NodeId::from_mac(&frame[..6]).ok_or(Counter::NoRoute)?;
            // A frame with our hardware address and another's IP uses us as its waypoint.
            let to = if addressee == me {
                ip.and_then(NodeId::from_ip).unwrap_or(me)
            } else {
                addressee
            };
            if to != me {
                return self.forward(to, frame, out);
            }
        }
        match Datagram::parse(frame) {
            Some(datagram) if datagram.port == PAXOS_PORT => {
                let parsed = self.config.params.layout.parse(datagram.payload);
                let (header, value) = parsed.ok_or(Counter::Malformed)?;
                let frame = &frame[..HEADERS_LEN + datagram.payload.len()];
                let packet = Packet { port, frame, multicast, header, value };
                self.paxos(packet, self.origin(&packet, &datagram), out)
            }
            _ if multicast => Err(Counter::Malformed),
            Some(datagram) if datagram.port == Part::Agent as u16 => {
                Ok(Some(Punt::Control(datagram)))
            }
            // The switch's own IP stack has it.
            _ => Ok(None),
        }
    }

    /// A Paxos message for this switch or for the group, after its sender.
    pub(crate) fn packet<'a>(&self, port: Port, frame: &'a [u8]) -> Option<(NodeId, Packet<'a>)> {
        let datagram = Datagram::parse(frame).filter(|datagram| datagram.port == PAXOS_PORT)?;
        let multicast = datagram.destination == GROUP;
        if !multicast && datagram.destination != self.config.id.ip() {
            return None;
        }
        let (header, value) = self.config.params.layout.parse(datagram.payload)?;
        let frame = &frame[..HEADERS_LEN + datagram.payload.len()];
        let sender = NodeId::from_ip(datagram.source)?;
        Some((sender, Packet { port, frame, multicast, header, value }))
    }

    fn forward<'a>(&self, to: NodeId, frame: &[u8], out: &mut Outbox) -> Verdict<'a> {
        let is_switch = !self.tables.forward.is_empty();
        let (port, detour) =
            self.registers.route(to).filter(|_| is_switch).ok_or(Counter::NoRoute)?;
        let (mut head, len) = ([0; HEADERS_LEN], frame.len().min(HEADERS_LEN));
        head[..len].copy_from_slice(&frame[..len]);
        head[..6].copy_from_slice(&to.mac());
        if detour && !spend_hop(&mut head[..len]) {
            return Err(Counter::HopLimit);
        }
        out.copy(&[port], frame, |frame| frame[..len].copy_from_slice(&head[..len]));
        self.registers.count(Counter::Forwarded);
        Ok(None)
    }

    /// The sender: by interface where that leaves no doubt, else by source address.
    fn origin(&self, packet: &Packet<'_>, datagram: &Datagram<'_>) -> NodeId {
        let port = self.config.ports.get(packet.port.index()).filter(|_| packet.multicast);
        let by_interface = port.and_then(|port| match packet.header.kind {
            Kind::Prepare | Kind::Accept => port.phases_of,
            Kind::Promise | Kind::Vote => port.votes_of,
        });
        by_interface.or(NodeId::from_ip(datagram.source)).unwrap_or_default()
    }

    fn paxos<'a>(&self, packet: Packet<'a>, origin: NodeId, out: &mut Outbox) -> Verdict<'a> {
        let Packet { header, value, multicast, .. } = packet;
        let from_coordinator = self.config.members.coordinators.contains(&origin);
        let unstamped = self.config.params.control && header.round == Round(0);
        match header.kind {
            Kind::Accept if unstamped || !from_coordinator => {
                self.request(packet, from_coordinator, out)
            }
            Kind::Prepare | Kind::Accept if from_coordinator => {
                let passed_on = multicast
                    && self.replicate(self.tables.phases.get(&origin), origin, packet, out);
                if self.accepts(multicast) {
                    self.accept(packet, origin, out)
                } else if passed_on {
                    Ok(None)
                } else {
                    Err(Counter::NoRoute)
                }
            }
            Kind::Promise | Kind::Vote if !multicast => {
                Ok(Some(Punt::Answer(origin, header, value)))
            }
            Kind::Vote if self.replicate(self.tables.votes.get(&origin), origin, packet, out) => {
                Ok(None)
            }
            _ => Err(Counter::NoRoute),
        }
    }

    /// A standby acceptor answers only what is addressed to it alone.
    fn accepts(&self, multicast: bool) -> bool {
        let Config { id, members, .. } = &self.config;
        members.is_acceptor(*id) && !(multicast && members.standby.contains(id))
    }

    /// Passes another switch's multicast down its tree. Returns whether the tree goes on here.
    fn replicate(
        &self,
        group: Option<&Vec<Port>>,
        origin: NodeId,
        packet: Packet<'_>,
        out: &mut Outbox,
    ) -> bool {
        let Some(group) = group.filter(|_| origin != self.config.id) else { return false };
        self.emit(group, origin, Target::Group, packet, out);
        self.registers.count(Counter::Forwarded);
        true
    }

    pub(crate) fn emit(
        &self,
        ports: &[Port],
        source: NodeId,
        to: Target,
        packet: Packet<'_>,
        out: &mut Outbox,
    ) {
        out.copy(ports, packet.frame, |frame| {
            self.config.params.layout.set_header(&mut frame[HEADERS_LEN..], &packet.header);
            rewrite(frame, source, to);
        });
    }

    /// Addresses `packet` to those of `receivers` that its multicast misses. Returns whether this
    /// switch is one of them.
    fn copy(
        &self,
        packet: Packet<'_>,
        receivers: impl Fn(NodeId) -> bool,
        out: &mut Outbox,
    ) -> bool {
        let (me, mut here) = (self.config.id, false);
        for to in self.registers.copies().filter(|node| receivers(*node)) {
            here |= to == me;
            if let Some((port, _)) = self.registers.route(to).filter(|_| to != me) {
                self.emit(&[port], me, Target::Node { to, via: to }, packet, out);
            }
        }
        here
    }

    fn own<'a>(&self, groups: &'a BTreeMap<NodeId, Vec<Port>>) -> &'a [Port] {
        groups.get(&self.config.id).map_or(&[], Vec::as_slice)
    }

    fn request<'a>(&self, packet: Packet<'a>, handed_on: bool, out: &mut Outbox) -> Verdict<'a> {
        let me = self.config.id;
        if !self.config.members.coordinators.contains(&me) {
            let port = self.tables.requests.filter(|port| packet.multicast && *port != packet.port);
            out.copy(&[port.ok_or(Counter::NoRoute)?], packet.frame, |_| ());
            self.registers.count(Counter::Forwarded);
            return Ok(None);
        }
        // One that comes from the backlog has been counted.
        if packet.port != Port::LOCAL {
            self.registers.count(Counter::Requests);
        }
        let header = match coordinator::stamp(&self.registers, &self.config.params, packet.header) {
            // Only once, or two coordinators could pass a request back and forth.
            Err(Counter::NotLeading) if !handed_on => {
                return Ok(Some(Punt::Request(packet.header, packet.value)));
            }
            Err(Counter::WindowFull) => {
                return Ok(Some(Punt::Backlog { frame: packet.frame, value: packet.value }));
            }
            stamped => stamped?,
        };
        self.registers.count(Counter::Stamped);
        let packet = Packet { header, multicast: true, ..packet };
        self.emit(self.own(&self.tables.phases), me, Target::Group, packet, out);
        let called = self.copy(packet, |node| self.config.members.is_acceptor(node), out);
        if called || self.accepts(true) { self.accept(packet, me, out) } else { Ok(None) }
    }

    fn accept<'a>(&self, packet: Packet<'a>, coordinator: NodeId, out: &mut Outbox) -> Verdict<'a> {
        let Config { id, params, .. } = &self.config;
        let (registers, learners) = (&self.registers, self.own(&self.tables.votes));
        let header = Header { acceptor: id.0.into(), ..packet.header };
        if header.kind == Kind::Prepare {
            registers.count(Counter::Prepares);
            let (header, value) = acceptor::promise(registers, params, header)?;
            registers.count(Counter::Promises);
            if params.control {
                return Ok(Some(Punt::Relay(coordinator, header, value)));
            }
            // The listing gives a 1B no address, so it goes both back and on.
            let onward = learners.iter().copied().filter(|port| *port != packet.port);
            let ports: Vec<Port> = onward.chain([packet.port]).collect();
            out.udp(&ports, *id, Target::Group, (PAXOS_PORT, PAXOS_PORT), |bytes| {
                params.layout.write(bytes, &header, &value);
            });
            return Ok(None);
        }
        registers.count(Counter::Accepts);
        let header = acceptor::vote(registers, params, header, packet.value)?;
        registers.count(Counter::Votes);
        if params.control && header.round.is_repair() {
            return Ok(Some(Punt::Relay(coordinator, header, packet.value.to_vec())));
        }
        self.tell_learners(Packet { header, ..packet }, out);
        Ok(None)
    }

    pub(crate) fn tell_learners(&self, vote: Packet<'_>, out: &mut Outbox) {
        self.emit(self.own(&self.tables.votes), self.config.id, Target::Group, vote, out);
        let members = &self.config.members;
        self.copy(vote, |node| !members.is_acceptor(node) || members.learners.contains(&node), out);
    }
}
