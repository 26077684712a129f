//! Everything that the paper leaves out: elections, trimming, repair and replies.
//!
//! The encoding is postcard's, so a variant's position is its number on the wire.

use serde::{Deserialize, Serialize};

use crate::ids::{ClientId, Instance, NodeId, Round, Term};
use crate::routing::graph::LinkState;

/// The most that a control message adds to a value.
pub const CONTROL_OVERHEAD: usize = 16;

/// A control message, behind two bytes that only nodes of the first release act on.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Envelope<'a> {
    /// Which of the sender's ways this copy took. A node that routes has only way 0.
    pub way: u8,
    /// The last of the receiver's ways that the sender heard.
    pub heard: u8,
    /// The message.
    #[serde(borrow)]
    pub message: Message<'a>,
}

/// Responses to consecutive requests of one batch.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reply<'a> {
    /// Whose batch.
    pub client: ClientId,
    /// The batch's first sequence number.
    pub first: u64,
    /// Where the batch ran.
    pub instance: Instance,
    /// The position in the batch of the first response here.
    pub index: u16,
    /// The responses, as length-prefixed items.
    #[serde(with = "serde_bytes")]
    pub responses: &'a [u8],
}

impl Reply<'_> {
    /// The most that a reply adds to its responses.
    pub const OVERHEAD: usize = 39;
    /// The same for a tentative one.
    pub const TENTATIVE_OVERHEAD: usize = Reply::OVERHEAD + 15;
}

/// A speculative log, from its start up to one instance.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Prefix {
    /// That instance.
    pub instance: Instance,
    /// The running hash of the values.
    pub hash: u64,
}

/// What a coordinator last wrote to the head of its block on a disk.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Ballot {
    /// The highest term that it has tried.
    pub term: Term,
    /// That of its claim, or 0 if the disk missed the claim.
    pub nonce: u64,
}

/// What tells one snapshot from another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    /// The last instance that it covers.
    pub instance: Instance,
    /// The running checksum of the log up to there.
    pub lineage: u32,
    /// The CRC-32 of its bytes.
    pub digest: u32,
    /// How many they are.
    pub size: u64,
}

/// A control message. `boots` is a crash vector: the newest known boot count of each acceptor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Message<'a> {
    /// A coordinator asks an acceptor whether it still hears a leader. One that itself hears a
    /// learner may also replace a server, or a leader that is stranded.
    Probe { nonce: u64, hears_learner: bool },
    /// The answer: whether a new term is welcome, and the term promised so far.
    Stance { nonce: u64, willing: bool, promised: Term },
    /// Phase 1A for every instance at once.
    Claim { term: Term, nonce: u64, boots: Vec<u32> },
    /// Its 1B: the trim mark, and the highest instance that may hold a vote.
    Grant { nonce: u64, trim: Instance, high: Instance, boots: Vec<u32> },
    /// The claimed term is taken or past.
    Refusal { nonce: u64 },
    /// The leader lives. Its pipeline opened above `recovered`, and stamps `next` next. It is
    /// `stranded` if it hears no learner.
    Heartbeat { term: Term, trim: Instance, recovered: Instance, next: Instance, stranded: bool },
    /// An acceptor's answer to a heartbeat, and whether it hears the owner of its promise.
    Ack { term: Term, promised: Term, owner_live: bool, trim: Instance },
    /// A wiped acceptor asks to join.
    Announce { boot: u32 },
    /// The leader admits that boot of it.
    Join { boot: u32, term: Term, trim: Instance, boots: Vec<u32> },
    /// How far a learner's log reaches.
    Report { applied: Instance },
    /// A learner lacks instance `from + n` for each bit n of `missing`. The leader repairs those,
    /// and another learner answers from its log.
    Repair { from: Instance, missing: u128 },
    /// A chosen value, from the leader or from another learner's log.
    Decision {
        instance: Instance,
        #[serde(with = "serde_bytes")]
        value: &'a [u8],
    },
    /// A learner asks another for its log from this instance on.
    Fetch { from: Instance },
    /// A waiting proposer looks for the leader, or a candidate for a learner.
    Ping,
    /// The answer to a ping: the term that the sender leads. A standby answers only if it can
    /// hand requests on.
    Pong { leading: Option<Term> },
    /// A learner answers a proposer.
    Reply(#[serde(borrow)] Reply<'a>),
    /// To a neighbour: the link works, and these are the link states that the sender holds.
    Hello { digest: u64 },
    /// To a neighbour: link states, to take and pass on where they are news.
    Links { states: Vec<LinkState> },
    /// A learner that lacks instance `from` does best to take this snapshot of the learner `source`.
    Offer { source: NodeId, from: Instance, stamp: Stamp },
    /// `asker` wants piece `first + n` of that snapshot for each bit n of `missing`.
    Pull { source: NodeId, asker: NodeId, instance: Instance, first: u64, missing: u128 },
    /// One of the pieces, which count from 1. The leader passes these three on where it must.
    Piece {
        asker: NodeId,
        instance: Instance,
        number: u64,
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    /// An acceptor tells the leader the last instance that it has given out in a fast term.
    Level { high: Instance },
    /// A learner is stuck, and has the leader bring all acceptors level with the foremost.
    Stall { high: Instance },
    /// Between replicas: how far the sender has speculated in `round`, and how far committed.
    Sync { round: Round, speculated: Prefix, committed: Prefix },
    /// A replica's answer from its speculative log, whose hash with that batch is `hash`.
    Tentative {
        round: Round,
        hash: u64,
        #[serde(borrow)]
        reply: Reply<'a>,
    },
    /// A disk's answer to a claim: its marks, as in a grant, and the ballot of each coordinator.
    Blocks { nonce: u64, trim: Instance, high: Instance, boots: Vec<u32>, ballots: Vec<Ballot> },
}

impl<'a> Envelope<'a> {
    /// The envelope in a UDP payload.
    pub fn parse(payload: &'a [u8]) -> Option<Envelope<'a>> {
        postcard::from_bytes(payload).ok()
    }

    /// Appends an envelope to `bytes`.
    pub(crate) fn write(bytes: &mut Vec<u8>, heard: u8, message: &Message<'_>) {
        bytes.extend_from_slice(&[0, heard]);
        postcard::to_io(message, bytes).expect("a vector takes any message");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode(message: &Message) -> Vec<u8> {
        let mut bytes = Vec::new();
        Envelope::write(&mut bytes, 2, message);
        bytes
    }

    #[test]
    fn writes_these_bytes() {
        let message = Message::Decision { instance: Instance(300), value: b"v" };
        let bytes = [0, 2, 11, 0xac, 0x02, 1, b'v'];
        assert_eq!(encode(&message), bytes);
        assert_eq!(Envelope::parse(&bytes), Some(Envelope { way: 0, heard: 2, message }));
    }

    #[test]
    fn the_stated_overheads_are_the_worst_cases() {
        let (instance, value) = (Instance(u64::MAX), &[0; 60_000][..]);
        let decision = Message::Decision { instance, value };
        assert_eq!(encode(&decision).len(), value.len() + CONTROL_OVERHEAD);
        let client = ClientId(u64::MAX);
        let reply = Reply { client, first: u64::MAX, instance, index: u16::MAX, responses: value };
        assert_eq!(encode(&Message::Reply(reply)).len(), value.len() + Reply::OVERHEAD);
        let tentative = Message::Tentative { round: Round(u32::MAX), hash: u64::MAX, reply };
        assert_eq!(encode(&tentative).len(), value.len() + Reply::TENTATIVE_OVERHEAD);
    }
}
