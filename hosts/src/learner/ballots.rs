//! The votes for instances that have not run yet.

use std::collections::BTreeMap;

use paxlab_wire::internal::{Instance, NodeId, Round, Voters};

/// A value that is known to be chosen.
pub(super) struct Chosen {
    pub(super) value: Vec<u8>,
    /// From another learner's log, and so answered already.
    pub(super) copied: bool,
}

enum Ballot {
    Open(Vec<(Round, Vec<u8>, Voters)>),
    Closed(Chosen),
}

#[derive(Default)]
pub(super) struct Ballots(BTreeMap<Instance, Ballot>);

impl Ballots {
    /// Counts a vote. Identical votes from `quorum` distinct acceptors decide the instance.
    pub(super) fn vote(
        &mut self,
        instance: Instance,
        round: Round,
        value: &[u8],
        voter: NodeId,
        quorum: usize,
    ) {
        let ballot = self.0.entry(instance).or_insert(Ballot::Open(Vec::new()));
        let Ballot::Open(tallies) = ballot else { return };
        let known = tallies.iter().position(|tally| tally.0 == round && tally.1 == value);
        let at = known.unwrap_or_else(|| {
            tallies.push((round, value.to_vec(), Voters::default()));
            tallies.len() - 1
        });
        if tallies[at].2.add(voter) >= quorum {
            *ballot = Ballot::Closed(Chosen { value: tallies.swap_remove(at).1, copied: false });
        }
    }

    pub(super) fn decide(&mut self, instance: Instance, value: &[u8], copied: bool) {
        if !self.is_decided(instance) {
            self.0.insert(instance, Ballot::Closed(Chosen { value: value.to_vec(), copied }));
        }
    }

    pub(super) fn is_decided(&self, instance: Instance) -> bool {
        matches!(self.0.get(&instance), Some(Ballot::Closed(_)))
    }

    /// Removes `instance` if it is decided.
    pub(super) fn take(&mut self, instance: Instance) -> Option<Chosen> {
        match self.is_decided(instance).then(|| self.0.remove(&instance))? {
            Some(Ballot::Closed(chosen)) => Some(chosen),
            _ => None,
        }
    }
}
