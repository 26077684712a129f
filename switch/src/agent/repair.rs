//! Both phases of Paxos for one instance, in a term's repair round.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use paxlab_wire::internal::{Kind, NodeId, Round, Voters};

/// A leader keeps one of these until its instance is trimmed, so that it never proposes two
/// values in one round.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Repair {
    /// What is being sent: 1A, then 2A, then nothing once `value` is chosen.
    pub(crate) sending: Option<Kind>,
    /// Who has answered that.
    pub(crate) answered: Voters,
    pub(crate) value: Vec<u8>,
    vround: Round,
    /// During Phase 1, the votes of that round.
    votes: BTreeMap<NodeId, Vec<u8>>,
}

impl Repair {
    /// A repair that will propose `noop` unless it hears of a vote.
    pub(crate) fn new(noop: &[u8]) -> Repair {
        Repair {
            sending: Some(Kind::Prepare),
            answered: Voters::default(),
            value: noop.to_vec(),
            vround: Round(0),
            votes: BTreeMap::new(),
        }
    }

    /// A classic round has one value. In a fast one, a value that a fast quorum may have chosen
    /// has most of any majority's votes. Ties go by acceptor, which keeps the order of one log.
    fn choose(&mut self) {
        let votes = std::mem::take(&mut self.votes);
        let support = |value: &Vec<u8>| votes.values().filter(|other| *other == value).count();
        if let Some(value) = votes.values().min_by_key(|value| Reverse(support(value))) {
            self.value.clone_from(value);
        }
    }

    /// Counts a 1B or 2B of the repair round. Returns whether that ended a phase.
    pub(crate) fn answer(
        &mut self,
        from: NodeId,
        kind: Kind,
        vround: Round,
        value: &[u8],
        quorum: usize,
    ) -> bool {
        let following = match (self.sending, kind) {
            (Some(Kind::Prepare), Kind::Promise) => {
                if vround > self.vround {
                    (self.vround, self.votes) = (vround, BTreeMap::new());
                }
                if vround == self.vround && vround > Round(0) {
                    self.votes.insert(from, value.to_vec());
                }
                Some(Kind::Accept)
            }
            (Some(Kind::Accept), Kind::Vote) => None,
            _ => return false,
        };
        let ended = self.answered.add(from) >= quorum;
        if ended {
            self.choose();
            (self.sending, self.answered) = (following, Voters::default());
        }
        ended
    }
}
