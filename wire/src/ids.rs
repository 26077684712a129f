//! The numbers of the protocol, each its own type.

use std::fmt;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// A node, from 1. Acceptors come first, so an acceptor's node id is its acceptor id.
    NodeId(u16)
}
number! {
    /// One of a node's interfaces, from 0.
    Port(u16)
}
number! {
    /// A consensus instance, from 1. Instance 0 means "none yet".
    Instance(u64)
}
number! {
    /// A Paxos round. Round 0 marks a request, or the absence of a vote.
    Round(u32)
}
number! {
    /// One coordinator's time as leader, from 1.
    Term(u32)
}
number! {
    /// One run of one proposer: its node id above 48 random bits.
    ClientId(u64)
}

impl NodeId {
    /// The node's position in lists that start with node 1.
    pub fn index(self) -> usize {
        usize::from(self.0).wrapping_sub(1)
    }

    /// The node at `index` of such a list.
    pub fn from_index(index: usize) -> NodeId {
        NodeId(index as u16 + 1)
    }

    /// The address on all of the node's interfaces.
    pub fn ip(self) -> Ipv4Addr {
        let [high, low] = self.0.to_be_bytes();
        Ipv4Addr::new(10, 0, high, low)
    }

    /// The hardware address of all of the node's interfaces.
    pub fn mac(self) -> [u8; 6] {
        let [high, low] = self.0.to_be_bytes();
        [2, 0, 10, 0, high, low]
    }

    /// The inverse of [`NodeId::ip`].
    pub fn from_ip(ip: Ipv4Addr) -> Option<NodeId> {
        match ip.octets() {
            [10, 0, 0, 0] => None,
            [10, 0, high, low] => Some(NodeId(u16::from_be_bytes([high, low]))),
            _ => None,
        }
    }

    /// The inverse of [`NodeId::mac`].
    pub fn from_mac(mac: &[u8]) -> Option<NodeId> {
        match *mac {
            [2, 0, a, b, c, d] => NodeId::from_ip(Ipv4Addr::new(a, b, c, d)),
            _ => None,
        }
    }
}

impl Port {
    /// Between the pipeline and the agent of one switch.
    pub const LOCAL: Port = Port(u16::MAX);
    /// Between the switch and the learner of one replica.
    pub const INNER: Port = Port(u16::MAX - 1);

    /// The port's position in lists of ports.
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl Instance {
    /// The instance `count` later. Instances never wrap.
    pub fn plus(self, count: u64) -> Instance {
        Instance(self.0.saturating_add(count))
    }

    /// The instance after this one.
    pub fn next(self) -> Instance {
        self.plus(1)
    }

    /// The instance before this one, or 0.
    pub fn previous(self) -> Instance {
        Instance(self.0.saturating_sub(1))
    }
}

impl Round {
    /// Whether an agent, and not a pipeline, proposes in this round.
    pub fn is_repair(self) -> bool {
        self.0 % 2 == 1
    }

    /// Whether it is the pipeline round of a term that [is fast](Term::is_fast).
    pub fn is_fast(self) -> bool {
        self.0 % 4 == 2
    }
}

impl Term {
    /// In a protocol that has fast terms, every other one is, from the first on.
    pub fn is_fast(self) -> bool {
        self.pipeline_round().is_fast()
    }

    /// The round in which the term's pipeline stamps requests.
    pub fn pipeline_round(self) -> Round {
        Round(self.0.saturating_mul(2))
    }

    /// The round in which the term's agent repairs instances.
    pub fn repair_round(self) -> Round {
        Round(self.pipeline_round().0 | 1)
    }
}

impl ClientId {
    /// A new identity for a proposer on `node`.
    pub fn new(node: NodeId, random: u64) -> ClientId {
        ClientId(u64::from(node.0) << 48 | random >> 16)
    }

    /// Where replies go.
    pub fn node(self) -> NodeId {
        NodeId((self.0 >> 48) as u16)
    }
}

/// A set of distinct acceptors: a vote that arrives twice counts once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Voters([u64; 4]);

impl Voters {
    /// The most acceptors that a lab can have.
    pub const MAX: u16 = 255;

    /// Adds `acceptor` and returns how many there are now.
    pub fn add(&mut self, acceptor: NodeId) -> usize {
        if let Some(word) = self.0.get_mut(acceptor.index() / 64) {
            *word |= 1 << (acceptor.index() % 64);
        }
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Whether `acceptor` was added.
    pub fn contains(&self, acceptor: NodeId) -> bool {
        self.0
            .get(acceptor.index() / 64)
            .is_some_and(|word| word >> (acceptor.index() % 64) & 1 == 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_voter_counts_once() {
        let mut voters = Voters::default();
        let counts = [2, 2, 255, 0, 999].map(|id| voters.add(NodeId(id)));
        assert_eq!(counts, [1, 1, 2, 2, 2]);
        assert!(voters.contains(NodeId(255)) && !voters.contains(NodeId(1)));
    }

    #[test]
    fn addresses_name_their_node() {
        let node = NodeId(258);
        assert_eq!(node.ip(), Ipv4Addr::new(10, 0, 1, 2));
        assert_eq!(NodeId::from_mac(&node.mac()), Some(node));
        assert_eq!(NodeId::from_ip(Ipv4Addr::new(10, 1, 0, 1)), None);
    }
}
