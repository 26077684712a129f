//! Which protocol a lab runs, and how many acceptors it takes to choose a value.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::ids::Round;

/// A consensus protocol. `docs/other-protocols.md` describes those beside the classic one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    /// The paper's.
    #[default]
    Classic,
    /// Proposers send to the acceptors, and each gives a request its own next instance.
    Fast,
    /// Switches only forward, and learners number what arrives.
    Netpaxos,
    /// Replicas run requests as they arrive, and agree afterwards.
    Speculative,
    /// Switches only store, and the coordinator decides.
    Disk,
}

impl Protocol {
    /// The most coordinators that a disk has blocks for.
    pub const MOST_BLOCKS: usize = 7;

    /// Whether it is the paper's.
    pub fn is_classic(&self) -> bool {
        *self == Protocol::Classic
    }

    /// How many rings of values an acceptor keeps, in a lab of so many `coordinators`.
    pub fn rings(self, coordinators: usize) -> usize {
        match self {
            Protocol::Netpaxos => 0,
            Protocol::Disk => coordinators,
            _ => 1,
        }
    }

    /// Whether proposers send straight to the acceptors, in the terms that are fast.
    pub fn has_fast_terms(self) -> bool {
        matches!(self, Protocol::Fast | Protocol::Speculative)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// How many identical votes choose a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Quorums {
    /// In a classic round.
    pub majority: usize,
    /// In a fast round. Any two of these and any majority share an acceptor.
    pub fast: usize,
    /// The answers on which a proposer trusts a speculative result: f + ⌈f/2⌉ + 1 of 2f + 1.
    pub superquorum: usize,
}

impl Quorums {
    /// Those of `protocol` among so many `acceptors`.
    pub fn new(protocol: Protocol, acceptors: u16) -> Quorums {
        let all = usize::from(acceptors);
        let majority = all / 2 + 1;
        let fast = match protocol {
            Protocol::Classic | Protocol::Disk => majority,
            _ => (2 * all - majority) / 2 + 1,
        };
        Quorums { majority, fast, superquorum: fast }
    }

    /// The one that holds in `round`.
    pub fn of(&self, round: Round) -> usize {
        if round.is_fast() { self.fast } else { self.majority }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fast_quorum_is_the_least_that_is_safe() {
        let fast = |acceptors| Quorums::new(Protocol::Fast, acceptors).fast;
        assert_eq!([1, 2, 3, 4, 5, 7].map(fast), [1, 2, 3, 3, 4, 6]);
        for f in 0..100_usize {
            let quorums = Quorums::new(Protocol::Speculative, 2 * f as u16 + 1);
            assert_eq!(quorums.superquorum, f + f.div_ceil(2) + 1);
        }
    }
}
