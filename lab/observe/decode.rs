//! What a frame says, for people and as JSON.

use std::time::Duration;

use paxlab_wire::internal::{
    Batch, Datagram, Envelope, Header, Items, Kind, Message, NodeId, PAXOS_PORT, Part,
};
use serde_json::{Map, Value, json};

use super::tap::Frame;
use crate::base::show::{self, brief, counted};
use crate::record::check::describe;
use crate::topology::Topology;

/// The types of message that carry a request on its way, and what fails to be one.
pub(crate) const DATA_TYPES: [&str; 7] = ["request", "1A", "1B", "2A", "2B", "reply", "malformed"];

/// What neighbours tell each other. Their numbers follow the reply's.
pub(crate) const ROUTING_TYPES: [&str; 2] = ["hello", "links"];

/// The control messages, by their number on the wire. The next number is the reply's.
pub(crate) const CONTROL_TYPES: [&str; 15] = [
    "probe",
    "stance",
    "claim",
    "grant",
    "refusal",
    "heartbeat",
    "ack",
    "announce",
    "join",
    "report",
    "repair",
    "decision",
    "fetch",
    "ping",
    "pong",
];

/// Every message of the control ports, by its number.
pub(crate) fn control_names() -> impl Iterator<Item = &'static str> {
    CONTROL_TYPES.into_iter().chain(["reply"]).chain(ROUTING_TYPES)
}

pub(crate) enum Body<'a> {
    Paxos(Header, &'a [u8]),
    Control(Message<'a>),
    /// To one of the lab's ports, and not in that port's format.
    Malformed,
}

pub(crate) struct Decoded<'a> {
    topology: &'a Topology,
    pub(crate) frame: &'a Frame,
    datagram: Datagram<'a>,
    /// One of [`DATA_TYPES`], [`CONTROL_TYPES`] or [`ROUTING_TYPES`].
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
        _ => json!(message).as_object().and_then(|one| one.values().next().cloned()).into(),
    };
    fields.as_object().cloned().unwrap_or_default()
}

impl<'a> Decoded<'a> {
    /// Gives nothing for traffic that is not the protocol's, such as a ping.
    pub(crate) fn new(topology: &'a Topology, frame: &'a Frame) -> Option<Decoded<'a>> {
        let (datagram, params) = (Datagram::parse(&frame.bytes)?, &topology.params);
        let parsed = if datagram.port == PAXOS_PORT {
            params.layout.parse(datagram.payload).map(|(header, value)| {
                // The paper's listings alone stamp no round.
                let stamped =
                    if params.control { header.round.0 > 0 } else { header.instance.0 > 0 };
                let kind =
                    if header.kind == Kind::Accept && !stamped { 0 } else { header.kind as usize };
                (DATA_TYPES[kind], Body::Paxos(header, value))
            })
        } else {
            Part::from_port(datagram.port)?;
            Envelope::parse(datagram.payload).map(|envelope| {
                let kind = control_names().nth(usize::from(datagram.payload[2]));
                (kind.unwrap_or("malformed"), Body::Control(envelope.message))
            })
        };
        let (kind, body) = parsed.unwrap_or(("malformed", Body::Malformed));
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
            Body::Control(Message::Reply(reply)) => {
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
            Body::Control(Message::Reply(reply)) => add(json!({
                "instance": reply.instance, "client": format!("{:x}", reply.client.0),
                "sequence": reply.first.saturating_add(reply.index.into()),
                "responses": each_as_json(Items(reply.responses)),
            })),
            Body::Control(Message::Decision { instance, .. }) => add(json!({"instance": instance})),
            Body::Control(message) => add(json!({"fields": fields(message)})),
            Body::Malformed => add(json!({"bytes": self.datagram.payload.len()})),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_messages_are_named_by_their_number() {
        let name = |number: u8| {
            let payload = [&[0, 0, number][..], &[0; 8]].concat();
            Envelope::parse(&payload)
                .map(|envelope| format!("{:?}", envelope.message).to_lowercase())
        };
        let names: Vec<String> = (0..).map_while(name).collect();
        let names: Vec<&str> =
            names.iter().filter_map(|name| name.split([' ', '(']).next()).collect();
        assert_eq!(names, Vec::from_iter(control_names()));
    }
}
