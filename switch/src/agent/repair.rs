//! Classic Paxos for one instance, in a term's repair round.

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
}

impl Repair {
    /// A repair that will propose `noop` unless it hears of a vote.
    pub(crate) fn new(noop: &[u8]) -> Repair {
        let answered = Voters::default();
        Repair { sending: Some(Kind::Prepare), answered, value: noop.to_vec(), vround: Round(0) }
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
                    (self.vround, self.value) = (vround, value.to_vec());
                }
                Some(Kind::Accept)
            }
            (Some(Kind::Accept), Kind::Vote) => None,
            _ => return false,
        };
        let ended = self.answered.add(from) >= quorum;
        if ended {
            (self.sending, self.answered) = (following, Voters::default());
        }
        ended
    }
}
