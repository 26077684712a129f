//! The types of message, by the names that `trace` shows and `link --drop` takes.

use std::fmt;
use std::str::FromStr;

use paxlab_wire::internal::{
    Datagram, Envelope, Header, Kind, Message, PAXOS_PORT, Params, Part, Protocol,
};
use serde::{Deserialize, Deserializer, Serialize, de};

/// The types of message that carry a request on its way, and what fails to be one.
pub(crate) const DATA_TYPES: [&str; 7] = ["request", "1A", "1B", "2A", "2B", "reply", "malformed"];

/// What neighbours tell each other. Their numbers follow the reply's.
pub(crate) const ROUTING_TYPES: [&str; 2] = ["hello", "links"];

/// What brings a learner a peer's snapshot. Their numbers follow those.
pub(crate) const SNAPSHOT_TYPES: [&str; 3] = ["offer", "pull", "piece"];

/// Those of the other protocols. Their numbers come last.
const OTHER_TYPES: [&str; 5] = ["level", "stall", "sync", "tentative", "blocks"];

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
    CONTROL_TYPES
        .into_iter()
        .chain(["reply"])
        .chain(ROUTING_TYPES)
        .chain(SNAPSHOT_TYPES)
        .chain(OTHER_TYPES)
}

/// Those that a lab of `protocol` may send.
pub(crate) fn types_of(protocol: Protocol) -> impl Iterator<Item = &'static str> {
    let own: &[&str] = match protocol {
        Protocol::Classic | Protocol::Netpaxos => &[],
        Protocol::Fast => &OTHER_TYPES[..2],
        Protocol::Speculative => &OTHER_TYPES[..4],
        Protocol::Disk => &OTHER_TYPES[4..],
    };
    let shared = DATA_TYPES.into_iter().chain(CONTROL_TYPES).chain(ROUTING_TYPES);
    shared.chain(SNAPSHOT_TYPES).chain(own.iter().copied())
}

pub(crate) fn all_types() -> impl Iterator<Item = &'static str> {
    types_of(Protocol::Classic).chain(OTHER_TYPES)
}

/// One of [`all_types`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct MessageType(pub(crate) &'static str);

impl FromStr for MessageType {
    type Err = String;

    fn from_str(name: &str) -> Result<MessageType, String> {
        let found = all_types().find(|known| known.eq_ignore_ascii_case(name)).map(MessageType);
        found.ok_or_else(|| format!("use one of {}", Vec::from_iter(all_types()).join(", ")))
    }
}

impl fmt::Display for MessageType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl<'de> Deserialize<'de> for MessageType {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<MessageType, D::Error> {
        String::deserialize(source)?.parse().map_err(de::Error::custom)
    }
}

pub(crate) enum Body<'a> {
    Paxos(Header, &'a [u8]),
    Control(Message<'a>),
    /// To one of the lab's ports, and not in that port's format.
    Malformed,
}

/// The name of a datagram's type, and what it says. Nothing for traffic that is not the protocol's.
pub(crate) fn classify<'a>(
    params: &Params,
    datagram: &Datagram<'a>,
) -> Option<(&'static str, Body<'a>)> {
    let parsed = if datagram.port == PAXOS_PORT {
        params.layout.parse(datagram.payload).map(|(header, value)| {
            // The paper's listings alone stamp no round.
            let stamped = if params.control { header.round.0 > 0 } else { header.instance.0 > 0 };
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
    Some(parsed.unwrap_or(("malformed", Body::Malformed)))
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
