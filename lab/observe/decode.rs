//! What a frame says, for people and as JSON.

use std::time::Duration;

use paxlab_wire::internal::{
    Batch, Datagram, Header, Instance, Items, Kind, Message, NodeId, Protocol, Reply, Round,
};
use serde_json::{Map, Value, json};

use crate::backend::frame::Frame;
use crate::base::message::{Body, classify};
use crate::base::show::{self, brief, counted};
use crate::record::describe::describe;
use crate::topology::Topology;

pub(crate) struct Decoded<'a> {
    topology: &'a Topology,
    pub(crate) frame: &'a Frame,
    datagram: Datagram<'a>,
    /// The name of its type.
    pub(crate) kind: &'static str,
    pub(crate) body: Body<'a>,
}

/// The request or response at `position`, or else the first, and how many go with it.
fn one_of(items: Items<'_>, position: usize) -> String {
    let one = brief({ items }.nth(position).or({ items }.next()).unwrap_or_default());
    match items.count().saturating_sub(1) {
        0 => one,
        more => format!("{one} and {more} more"),
    }
}

fn each_as_json(items: Items<'_>) -> Value {
    let entry = |item| {
        let mut entry = Map::new();
        show::put_bytes(&mut entry, "value", item);
        Value::Object(entry)
    };
    items.map(entry).collect()
}

/// The fields of a control message that holds no value.
fn fields(message: &Message<'_>) -> Map<String, Value> {
    // Serde puts them under the variant's name. A repair's bit set may not fit a JSON number.
    let fields = match message {
        Message::Repair { from, missing } => json!({"from": from, "missing": missing.count_ones()}),
        Message::Offer { source, stamp, .. } => {
            json!({"source": source, "instance": stamp.instance, "bytes": stamp.size})
        }
        Message::Pull { instance, first, missing, .. } => {
            json!({"instance": instance, "first": first, "missing": missing.count_ones()})
        }
        Message::Piece { instance, number, bytes, .. } => {
            json!({"instance": instance, "number": number, "bytes": bytes.len()})
        }
        Message::Sync { round, speculated, committed } => {
            let hash = format!("{:08x}", speculated.hash >> 32);
            json!({"round": round, "speculated": speculated.instance, "log": hash, "committed": committed.instance})
        }
        Message::Blocks { nonce, trim, high, ballots, .. } => {
            let ballots = Vec::from_iter(ballots.iter().map(|ballot| ballot.term));
            json!({"nonce": nonce, "trim": trim, "high": high, "ballots": ballots})
        }
        _ => json!(message).as_object().and_then(|one| one.values().next().cloned()).into(),
    };
    fields.as_object().cloned().unwrap_or_default()
}

impl<'a> Decoded<'a> {
    /// Gives nothing for traffic that is not the protocol's, such as a ping.
    pub(crate) fn new(topology: &'a Topology, frame: &'a Frame) -> Option<Decoded<'a>> {
        let datagram = Datagram::parse(&frame.bytes)?;
        let (kind, body) = classify(&topology.params, &datagram)?;
        Some(Decoded { topology, frame, datagram, kind, body })
    }

    /// The Paxos value that it carries.
    pub(crate) fn value(&self) -> Option<&'a [u8]> {
        match self.body {
            Body::Paxos(..) if self.kind == "1A" => None,
            Body::Paxos(header, _) if header.kind == Kind::Promise && header.vround.0 == 0 => None,
            Body::Paxos(_, value) | Body::Control(Message::Decision { value, .. }) => Some(value),
            _ => None,
        }
    }

    fn node_at(&self, address: std::net::Ipv4Addr) -> Option<NodeId> {
        NodeId::from_ip(address).filter(|node| node.index() < self.topology.nodes.len())
    }

    /// The node that it is addressed to, unless it is multicast.
    pub(crate) fn addressee(&self) -> Option<NodeId> {
        self.node_at(self.datagram.destination)
    }

    /// The node that made it.
    pub(crate) fn sender(&self) -> Option<NodeId> {
        self.node_at(self.datagram.source)
    }

    /// The one that it is about, if that is a single one.
    pub(crate) fn instance(&self) -> Option<Instance> {
        match &self.body {
            Body::Paxos(header, _) => Some(header.instance).filter(|_| self.kind != "request"),
            Body::Control(Message::Reply(reply) | Message::Tentative { reply, .. }) => {
                Some(reply.instance)
            }
            Body::Control(Message::Decision { instance, .. }) => Some(*instance),
            _ => None,
        }
    }

    /// The answer to a proposer that it carries, final or tentative.
    pub(crate) fn reply(&self) -> Option<Reply<'a>> {
        match self.body {
            Body::Control(Message::Reply(reply) | Message::Tentative { reply, .. }) => Some(reply),
            _ => None,
        }
    }

    /// The round and the hash of the speculative log that a tentative answer comes from.
    pub(crate) fn log_hash(&self) -> Option<(Round, u64)> {
        let Body::Control(Message::Tentative { round, hash, .. }) = self.body else { return None };
        Some((round, hash))
    }

    /// Whether it is a disk's answer to a write that counts for nothing.
    pub(crate) fn is_overtaken(&self) -> bool {
        self.topology.params.protocol == Protocol::Disk
            && matches!(self.body, Body::Paxos(it, _) if it.kind == Kind::Vote && it.vround > it.round)
    }

    /// Whether it is part of winning a term.
    pub(crate) fn is_election(&self) -> bool {
        matches!(
            self.body,
            Body::Control(Message::Claim { .. } | Message::Grant { .. } | Message::Blocks { .. })
        )
    }

    /// The [detail](Decoded::detail), less what only a debugger needs.
    pub(crate) fn gist(&self, focus: usize) -> String {
        match &self.body {
            Body::Control(Message::Claim { term, .. }) => format!("term {term}"),
            Body::Control(
                Message::Grant { high, trim, .. } | Message::Blocks { high, trim, .. },
            ) => {
                format!("highest vote {high}, trimmed to {trim}")
            }
            Body::Control(Message::Stance { willing, .. }) => format!("willing {willing}"),
            Body::Control(Message::Hello { .. } | Message::Probe { .. }) => String::new(),
            _ => self.detail(focus),
        }
    }

    /// Whose 1B or 2B it is: by id, by source address, or by the link.
    pub(crate) fn voter(&self) -> Option<NodeId> {
        let Body::Paxos(header @ Header { kind: Kind::Promise | Kind::Vote, .. }, _) = self.body
        else {
            return None;
        };
        let by_id = u16::try_from(header.acceptor).ok().map(NodeId);
        let clues = [by_id, self.node_at(self.datagram.source), Some(self.frame.hop[0])];
        clues.into_iter().flatten().find(|node| self.topology.members.is_acceptor(*node))
    }

    /// Everything but the time, the link and the type. Of a batch it quotes the request at `focus`.
    pub(crate) fn detail(&self, focus: usize) -> String {
        let mut parts = match &self.body {
            Body::Paxos(..) if self.kind == "request" => Vec::new(),
            Body::Paxos(header, _) => {
                let mut parts = vec![
                    format!("instance {}", header.instance),
                    format!("round {}", header.round),
                ];
                parts.extend((self.kind == "1B").then(|| format!("vround {}", header.vround)));
                let relayed = self.voter().filter(|voter| *voter != self.frame.hop[0]);
                parts.extend(relayed.map(|voter| format!("by {}", self.topology.name_of(voter))));
                parts
            }
            Body::Control(Message::Reply(reply) | Message::Tentative { reply, .. }) => {
                let position = focus.saturating_sub(reply.index.into());
                vec![
                    format!("instance {}", reply.instance),
                    one_of(Items(reply.responses), position),
                ]
            }
            Body::Control(Message::Decision { instance, .. }) => {
                vec![format!("instance {instance}")]
            }
            Body::Control(message) => {
                fields(message).iter().map(|(name, value)| format!("{name} {value}")).collect()
            }
            Body::Malformed => {
                let size = counted(self.datagram.payload.len() as u64, "byte");
                vec![format!("{size} to port {}", self.datagram.port)]
            }
        };
        parts.extend(self.log_hash().map(|(_, hash)| format!("log {:08x}", hash >> 32)));
        parts.extend(self.is_overtaken().then(|| "overtaken by a later ballot".into()));
        parts.extend(self.value().map(|value| match Batch::parse(value) {
            Some(batch) => one_of(batch.requests, focus),
            None => describe(value, self.topology.params.layout.value_bytes),
        }));
        let beyond = self.addressee().filter(|node| *node != self.frame.hop[1]);
        parts.extend(beyond.map(|node| format!("for {}", self.topology.name_of(node))));
        parts.join(", ")
    }

    /// `time_us` counts from `zero`.
    pub(crate) fn json(&self, zero: Duration) -> Map<String, Value> {
        let [from, to] = self.frame.hop.map(|node| self.topology.name_of(node));
        let mut all = Map::new();
        let mut add = |more: Value| all.extend(more.as_object().cloned().unwrap_or_default());
        add(json!({
            "time_us": micros(self.frame.at, zero), "from": from, "to": to, "type": self.kind,
            "source": self.datagram.source, "destination": self.datagram.destination,
        }));
        match &self.body {
            Body::Paxos(Header { instance, round, vround, .. }, _) => {
                add(json!({"instance": instance, "round": round, "vround": vround}));
            }
            Body::Control(Message::Reply(reply) | Message::Tentative { reply, .. }) => add(json!({
                "instance": reply.instance, "client": format!("{:x}", reply.client.0),
                "sequence": reply.first.saturating_add(reply.index.into()),
                "responses": each_as_json(Items(reply.responses)),
            })),
            Body::Control(Message::Decision { instance, .. }) => add(json!({"instance": instance})),
            Body::Control(message) => add(json!({"fields": fields(message)})),
            Body::Malformed => add(json!({"bytes": self.datagram.payload.len()})),
        }
        if let Some(lost) = self.frame.lost.filter(|_| !self.frame.has_crossed()) {
            add(json!({"lost": lost.to_string()}));
        }
        if let Some((round, hash)) = self.log_hash() {
            add(json!({"round": round, "hash": format!("{hash:016x}")}));
        }
        if let Some(voter) = self.voter() {
            add(json!({"acceptor": self.topology.name_of(voter)}));
        }
        match self.value().map(|value| (value, Batch::parse(value))) {
            Some((_, Some(batch))) => add(json!({
                "client": format!("{:x}", batch.client.0), "sequence": batch.first,
                "requests": each_as_json(batch.requests),
            })),
            Some((value, None))
                if Batch::is_noop(value, self.topology.params.layout.value_bytes) =>
            {
                add(json!({"requests": []}));
            }
            Some((value, None)) => show::put_bytes(&mut all, "value", value),
            None => {}
        }
        all
    }
}

pub(crate) fn micros(at: Duration, zero: Duration) -> f64 {
    at.saturating_sub(zero).as_nanos() as f64 / 1e3
}
