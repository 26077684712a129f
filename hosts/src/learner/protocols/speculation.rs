//! A replica's speculative log: its own fast votes, on top of what it has committed.
//!
//! Replicas whose logs have one hash at an instance, in one round, have the same values up to there.
//! If they are a superquorum, each of those values has a fast quorum's votes, and so is chosen.

use std::collections::{BTreeMap, VecDeque};

use paxlab_wire::internal::{Instance, NodeId, Prefix, Round};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The hash of a log whose past is unknown. It is the highest, so a peer's replaces it.
const UNKNOWN: u64 = u64::MAX;

/// The instance counts too, since logs of different lengths may start from one hash.
fn extend(prefix: Prefix, value: &[u8]) -> Prefix {
    let instance = prefix.instance.next();
    Prefix { instance, hash: xxh3_64_with_seed(value, prefix.hash ^ instance.0) }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Entry {
    pub(super) prefix: Prefix,
    pub(super) value: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Speculation {
    pub(super) round: Round,
    pub(super) committed: Prefix,
    /// What has run, from the instance after the committed ones.
    entries: VecDeque<Entry>,
    /// The votes that have not, since there is a gap before them or they were rolled back.
    waiting: BTreeMap<Instance, Vec<u8>>,
    /// How far each peer has speculated in this round.
    peers: BTreeMap<NodeId, Prefix>,
    /// Whether the speculative state is other than the committed one with `entries` run on it.
    pub(super) is_stale: bool,
    pub(super) rollbacks: u64,
}

impl Speculation {
    /// On top of a log that ends at `instance`.
    pub(super) fn new(instance: Instance) -> Speculation {
        Speculation {
            round: Round(0),
            committed: Prefix { instance, hash: UNKNOWN },
            entries: VecDeque::new(),
            waiting: BTreeMap::new(),
            peers: BTreeMap::new(),
            is_stale: true,
            rollbacks: 0,
        }
    }

    pub(super) fn tip(&self) -> Prefix {
        self.entries.back().map_or(self.committed, |entry| entry.prefix)
    }

    /// The votes still stand, and run again on top of what is committed by then.
    pub(super) fn roll_back(&mut self) {
        self.rollbacks += u64::from(!self.entries.is_empty());
        self.waiting.extend(self.entries.drain(..).map(|it| (it.prefix.instance, it.value)));
        self.is_stale = true;
    }

    /// Returns false for a round that is over. Votes of different rounds make no quorum.
    fn enter(&mut self, round: Round) -> bool {
        if round > self.round {
            self.roll_back();
            (self.round, self.waiting, self.peers) = (round, BTreeMap::new(), BTreeMap::new());
        }
        round == self.round
    }

    pub(super) fn vote(&mut self, instance: Instance, round: Round, value: &[u8]) {
        if self.enter(round) && instance > self.tip().instance {
            self.waiting.insert(instance, value.into());
        }
    }

    pub(super) fn has_next(&self) -> bool {
        self.waiting.contains_key(&self.tip().instance.next())
    }

    /// Adds the next vote to the log. The caller must run it.
    pub(super) fn advance(&mut self) -> Option<&Entry> {
        let value = self.waiting.remove(&self.tip().instance.next())?;
        self.entries.push_back(Entry { prefix: extend(self.tip(), &value), value });
        self.entries.back()
    }

    /// Merges the value that was chosen for the next instance into the log.
    pub(super) fn commit(&mut self, value: &[u8]) {
        if let Some(entry) = self.entries.pop_front_if(|entry| entry.value == value) {
            self.committed = entry.prefix;
            return;
        }
        self.roll_back();
        self.committed = extend(self.committed, value);
        self.waiting.remove(&self.committed.instance);
    }

    /// The log has reached `instance` by other means, such as a peer's snapshot.
    pub(super) fn skip_to(&mut self, instance: Instance) {
        self.roll_back();
        self.committed = Prefix { instance, hash: UNKNOWN };
        self.waiting = self.waiting.split_off(&instance.next());
    }

    pub(super) fn sync(
        &mut self,
        peer: NodeId,
        round: Round,
        speculated: Prefix,
        committed: Prefix,
    ) {
        // Committed values are the same everywhere, so any hash will do for them that all use.
        if committed.instance == self.committed.instance && committed.hash < self.committed.hash {
            self.committed = committed;
            let mut prefix = committed;
            for entry in &mut self.entries {
                prefix = extend(prefix, &entry.value);
                entry.prefix = prefix;
            }
        }
        if self.enter(round) {
            self.peers.insert(peer, speculated);
        }
    }

    /// The ends of the peers' logs that lie among its own entries, each with whether they match.
    fn comparisons(&self) -> impl Iterator<Item = (Instance, bool)> {
        self.peers.values().filter_map(|theirs| {
            let at = theirs.instance.0.checked_sub(self.committed.instance.next().0)?;
            let ours = self.entries.get(usize::try_from(at).ok()?)?;
            Some((theirs.instance, ours.prefix == *theirs))
        })
    }

    /// The entries that so many replicas have, this one included.
    pub(super) fn agreed(&self, replicas: usize) -> impl Iterator<Item = &Entry> {
        let matches = self.comparisons().filter_map(|(end, matches)| matches.then_some(end));
        let mut ends = Vec::from_iter(matches.chain([self.tip().instance]));
        ends.sort_unstable();
        let end = ends.iter().nth_back(replicas - 1).copied().unwrap_or_default();
        self.entries.iter().take_while(move |entry| entry.prefix.instance <= end)
    }

    /// The last instance at which a peer's log is known to differ.
    pub(super) fn mismatch(&self) -> Option<Instance> {
        self.comparisons().filter_map(|(end, matches)| (!matches).then_some(end)).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replicas_that_start_on_logs_of_different_lengths_never_match() {
        let [short, long] = [0, 1].map(|last| {
            let mut speculation = Speculation::new(Instance(last));
            speculation.vote(Instance(last + 1), Round(2), b"v");
            speculation.advance().unwrap().prefix.hash
        });
        assert_ne!(short, long);
    }
}
