//! When a candidate may claim a term. Two that claim at once split the acceptors and both lose, so
//! it pre-votes, yields to a better rank, and backs off by the round trip that it has measured.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::{Config, NodeId, Time, Voters};

use super::Context;

/// The longest wait after lost claims is this many doublings of the first.
const DOUBLINGS: u32 = 4;

/// Its place in the order in which coordinators lead.
pub(super) fn rank(config: &Config, coordinator: NodeId) -> Option<usize> {
    config.members.coordinators.iter().position(|node| *node == coordinator)
}

/// Asking whether a majority has lost its leader, which uses up no round.
pub(super) struct PreVote {
    pub(super) nonce: u64,
    began: Time,
    answered: Voters,
    /// When each last said so. A pre-vote may go on for hours, and old answers must not add up.
    willing: BTreeMap<NodeId, Time>,
}

impl PreVote {
    pub(super) fn new(nonce: u64, now: Time) -> PreVote {
        PreVote { nonce, began: now, answered: Voters::default(), willing: BTreeMap::new() }
    }
}

#[derive(Default)]
pub(super) struct Election {
    /// How long a majority took to answer the last pre-vote.
    measured: Duration,
    /// Since when a coordinator of a better rank has been standing too.
    rival_since: Option<Time>,
    lost_claims: u32,
}

impl Election {
    pub(super) fn round_trip(&self, cx: &Context<'_>) -> Duration {
        self.measured.max(cx.config.params.round_trip)
    }

    /// Another coordinator has begun a pre-vote.
    pub(super) fn rival(&mut self, cx: &Context<'_>, rival: NodeId) {
        if rank(cx.config, rival).is_some_and(|theirs| Some(theirs) < rank(cx.config, cx.config.id))
        {
            self.rival_since.get_or_insert(cx.now);
        }
    }

    /// Counts an acceptor's answer. Returns whether to claim now.
    pub(super) fn count(
        &mut self,
        cx: &Context<'_>,
        vote: &mut PreVote,
        from: NodeId,
        willing: bool,
    ) -> bool {
        let (params, quorum) = (&cx.config.params, cx.config.members.quorum());
        if !vote.answered.contains(from) && vote.answered.add(from) == quorum {
            self.measured = cx.now.since(vote.began).min(params.election_timeout);
        }
        vote.willing.retain(|voter, said| *voter != from && cx.is_recent(*said));
        vote.willing.extend(willing.then_some((from, cx.now)));
        // By then the acceptors' answers show the rival's claim. One that cannot win is passed over.
        let its_turn = self.round_trip(cx) * 2 + params.retry();
        vote.willing.len() >= quorum
            && self.rival_since.is_none_or(|since| cx.now.since(since) >= its_turn)
    }

    /// A claim was refused. Returns how long to wait before the next pre-vote.
    pub(super) fn lost(&mut self, cx: &Context<'_>, rng: &mut Rng) -> Duration {
        let longest = (cx.config.params.heartbeat + self.round_trip(cx)) * (1 << self.lost_claims);
        (self.lost_claims, self.rival_since) = ((self.lost_claims + 1).min(DOUBLINGS), None);
        longest.mul_f64(rng.f64())
    }

    /// Someone leads.
    pub(super) fn settled(&mut self) {
        (self.lost_claims, self.rival_since) = (0, None);
    }
}
