//! The votes for instances that have not run yet, and those that go against what was chosen.

use std::collections::BTreeMap;

use paxlab_wire::internal::{Instance, NodeId, Quorums, Round, Voters, canonical};

use crate::records::conflict::Conflict;

/// An outvoted value seldom gets a majority, so only the newest are kept.
const DISSENTS: usize = 256;
const SPARE_BYTES: usize = 1 << 20;

/// A value that is known to be chosen.
pub(super) struct Chosen {
    pub(super) value: Vec<u8>,
    /// From another learner's log, and so answered already.
    pub(super) copied: bool,
}

struct Tally {
    round: Round,
    value: Vec<u8>,
    voters: Voters,
}

enum Ballot {
    Open(Vec<Tally>),
    Closed(Chosen),
}

pub(super) struct Vote<'a> {
    pub(super) instance: Instance,
    pub(super) round: Round,
    pub(super) value: &'a [u8],
    pub(super) voter: NodeId,
}

pub(super) struct Ballots {
    quorums: Quorums,
    value_bytes: usize,
    pending: BTreeMap<Instance, Ballot>,
    /// Votes for other values than the chosen one, the oldest instance first.
    dissent: Vec<(Instance, Vec<Tally>)>,
    /// The buffers of values that have run, for the next ones.
    spare: Vec<Vec<u8>>,
    /// Second values. Each lacks the first, if that is in the log.
    pub(super) conflicts: Vec<Conflict>,
}

/// Identical votes from `quorum` distinct acceptors choose a value, whose tally is then removed.
fn count(
    tallies: &mut Vec<Tally>,
    vote: &Vote<'_>,
    quorum: usize,
    spare: &mut Vec<Vec<u8>>,
) -> Option<Tally> {
    let known = tallies.iter().position(|it| it.round == vote.round && it.value == vote.value);
    let at = known.unwrap_or_else(|| {
        let mut value = spare.pop().unwrap_or_default();
        vote.value.clone_into(&mut value);
        tallies.reserve_exact(1);
        tallies.push(Tally { round: vote.round, value, voters: Voters::default() });
        tallies.len() - 1
    });
    (tallies[at].voters.add(vote.voter) >= quorum).then(|| tallies.swap_remove(at))
}

impl Ballots {
    pub(super) fn new(quorums: Quorums, value_bytes: usize) -> Ballots {
        Ballots {
            quorums,
            value_bytes,
            pending: BTreeMap::new(),
            dissent: Vec::new(),
            spare: Vec::new(),
            conflicts: Vec::new(),
        }
    }

    /// Counts a vote for an instance that is not in the log.
    pub(super) fn vote(&mut self, vote: &Vote<'_>) {
        let ballot = self.pending.entry(vote.instance).or_insert(Ballot::Open(Vec::new()));
        match ballot {
            Ballot::Open(tallies) => {
                let won = count(tallies, vote, self.quorums.of(vote.round), &mut self.spare);
                match won.map(|Tally { value, .. }| Chosen { value, copied: false }) {
                    Some(chosen) if tallies.is_empty() => *ballot = Ballot::Closed(chosen),
                    Some(chosen) => self.close(vote.instance, chosen),
                    None => {}
                }
            }
            Ballot::Closed(chosen) if same(&chosen.value, vote.value, self.value_bytes) => {}
            Ballot::Closed(_) => self.dissent(vote),
        }
    }

    fn close(&mut self, instance: Instance, chosen: Chosen) {
        if let Some(Ballot::Open(mut tallies)) = self.pending.remove(&instance) {
            tallies.retain(|tally| !same(&tally.value, &chosen.value, self.value_bytes));
            if !tallies.is_empty() {
                *self.dissent_in(instance) = tallies;
            }
        }
        self.pending.insert(instance, Ballot::Closed(chosen));
    }

    fn dissent_in(&mut self, instance: Instance) -> &mut Vec<Tally> {
        let at = self.dissent.iter().rposition(|it| it.0 == instance).unwrap_or_else(|| {
            self.dissent.drain(..self.dissent.len().saturating_sub(DISSENTS - 1));
            self.dissent.push((instance, Vec::new()));
            self.dissent.len() - 1
        });
        &mut self.dissent[at].1
    }

    /// Counts a vote for another value than the one that was chosen.
    pub(super) fn dissent(&mut self, vote: &Vote<'_>) {
        let quorum = self.quorums.of(vote.round);
        if let Some(Tally { value, voters, .. }) =
            count(self.dissent_in(vote.instance), vote, quorum, &mut Vec::new())
        {
            let from = (1..=Voters::MAX).map(NodeId).filter(|node| voters.contains(*node));
            self.conflict(vote.instance, &value, Some(vote.round), from.collect());
        }
    }

    pub(super) fn conflict(
        &mut self,
        instance: Instance,
        other: &[u8],
        round: Option<Round>,
        from: Vec<NodeId>,
    ) {
        if self.conflicts.len() < DISSENTS {
            let logged = self.chosen(instance).map(Vec::from);
            let other = canonical(other, self.value_bytes).into();
            self.conflicts.push(Conflict { instance, logged, other, round, from });
        }
    }

    /// Forgets the instances that a snapshot covers.
    pub(super) fn skip_to(&mut self, last: Instance) {
        self.pending = self.pending.split_off(&last.next());
    }

    /// Takes the word of `from` for an instance that is not in the log.
    pub(super) fn decide(&mut self, instance: Instance, value: &[u8], from: NodeId, copied: bool) {
        match self.pending.get(&instance) {
            Some(Ballot::Closed(chosen)) if same(&chosen.value, value, self.value_bytes) => {}
            Some(Ballot::Closed(_)) => self.conflict(instance, value, None, vec![from]),
            _ => self.close(instance, Chosen { value: value.to_vec(), copied }),
        }
    }

    pub(super) fn chosen(&self, instance: Instance) -> Option<&[u8]> {
        let Ballot::Closed(chosen) = self.pending.get(&instance)? else { return None };
        Some(canonical(&chosen.value, self.value_bytes))
    }

    pub(super) fn is_decided(&self, instance: Instance) -> bool {
        matches!(self.pending.get(&instance), Some(Ballot::Closed(_)))
    }

    /// Whether it is still open, and has votes for two values in one round.
    pub(super) fn is_split(&self, instance: Instance) -> bool {
        let Some(Ballot::Open(tallies)) = self.pending.get(&instance) else { return false };
        let [.., last] = &tallies[..] else { return false };
        tallies.iter().filter(|tally| tally.round == last.round).count() > 1
    }

    /// The highest instance that it knows anything of.
    pub(super) fn last(&self) -> Option<Instance> {
        self.pending.keys().next_back().copied()
    }

    pub(super) fn recycle(&mut self, Chosen { value, .. }: Chosen) {
        if self.spare.len() * self.value_bytes.max(1024) < SPARE_BYTES {
            self.spare.push(value);
        }
    }

    /// Removes `instance` if it is decided.
    pub(super) fn take(&mut self, instance: Instance) -> Option<Chosen> {
        match self.is_decided(instance).then(|| self.pending.remove(&instance))? {
            Some(Ballot::Closed(chosen)) => Some(chosen),
            _ => None,
        }
    }
}

fn same(a: &[u8], b: &[u8], value_bytes: usize) -> bool {
    a == b || canonical(a, value_bytes) == canonical(b, value_bytes)
}
