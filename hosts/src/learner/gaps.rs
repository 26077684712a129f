//! Filling gaps: asking the leader for repairs, and copying logs between learners.

use paxlab_wire::internal::{Instance, Message, NodeId, Outbox, Part, Time};

use super::Learner;
use super::catch_up::SPAN;
use crate::records::log::Entry;

/// The most that one request to a peer brings, so that it fits the smallest socket buffer.
pub(super) const COPY_BYTES: usize = 96 << 10;
const COPY_ENTRIES: usize = 64;
/// How many frames one request has the leader send in each phase.
const REPAIR_FRAMES: usize = 32;

/// The other learner whose log this one copies from.
#[derive(Default)]
pub(super) struct Source {
    /// Counts through the other learners.
    pub(super) turn: usize,
    /// How far its log is known to reach.
    pub(super) applied: Instance,
    /// When it was last asked that.
    pub(super) fetched_at: Time,
}

impl Learner {
    /// The part of a node that takes log entries and snapshots.
    pub(super) fn part_of(&self, node: NodeId) -> Part {
        if self.config.members.learners.contains(&node) { Part::Learner } else { Part::Agent }
    }

    /// Sends instance `first + n` from the log for each bit n of `wanted`, and then a report.
    pub(super) fn serve(
        &mut self,
        now: Time,
        to: NodeId,
        first: Instance,
        wanted: u128,
        out: &mut Outbox,
    ) {
        // With the entries too, for a peer that cannot restore a snapshot.
        self.offer(now, to, first, out);
        let (part, mut bytes) = (self.part_of(to), 0);
        let read = self.store.read(first, |Entry { instance, value, .. }| {
            let rest =
                if instance.0 - first.0 < SPAN { wanted >> (instance.0 - first.0) } else { 0 };
            if rest & 1 == 1 {
                self.endpoint.send(to, part, &Message::Decision { instance, value }, out);
                bytes += value.len();
            }
            bytes < COPY_BYTES && rest > 1
        });
        match read {
            Ok(()) => self.report_to.push((to, part)),
            Err(error) => self.log_error = Some(format!("its log is {error}")),
        }
    }

    /// Answers a fetch, which names no instances.
    pub(super) fn serve_from(&mut self, now: Time, to: NodeId, first: Instance, out: &mut Outbox) {
        self.serve(now, to, first, (1 << COPY_ENTRIES) - 1, out);
    }

    fn peer(&self) -> Option<NodeId> {
        let mut peers = self.config.members.learners.iter().filter(|peer| **peer != self.config.id);
        peers.nth(self.source.turn.checked_rem(self.config.members.learners.len() - 1)?).copied()
    }

    /// Turns to the next peer, which sends the start of what we lack and says how much it has.
    pub(super) fn fetch(&mut self, now: Time, out: &mut Outbox) {
        self.source = Source { turn: self.source.turn + 1, applied: Instance(0), fetched_at: now };
        if let Some(peer) = self.peer() {
            let fetch = Message::Fetch { from: self.store.last().next() };
            self.endpoint.send(peer, Part::Learner, &fetch, out);
        }
    }

    /// Asks for what is overdue. Returns when to look again.
    pub(super) fn fill_gaps(&mut self, now: Time, out: &mut Outbox) -> Time {
        let (applied, params) = (self.store.last(), self.config.params);
        if self.download.as_ref().is_some_and(|it| !it.is_stalled(now, &params)) {
            return now + params.heartbeat;
        }
        let timed_out = self.catch_up.review(now, applied, |it| self.ballots.is_decided(it));
        let has_source = self.source.applied > applied;
        if timed_out && (has_source || self.catch_up.timeouts > 2) {
            self.fetch(now, out);
        }
        let Some((first, _)) = self.catch_up.next(applied).filter(|(_, due)| now >= *due) else {
            return self.catch_up.deadline(applied);
        };
        let peer_has_it = self.source.applied >= first;
        let needs_a_log = first <= self.trim;
        let is_wide = self.catch_up.horizon > applied.plus(SPAN) || needs_a_log;
        let may_fetch = now.since(self.source.fetched_at) >= params.heartbeat + params.round_trip;
        if is_wide && !peer_has_it && may_fetch {
            self.fetch(now, out);
        }
        let leader = self.leader.map(|leader| (leader.node, Part::Agent));
        let peer = self.peer().filter(|_| peer_has_it).map(|peer| (peer, Part::Learner));
        let burst = match peer.is_some() || needs_a_log {
            true => (COPY_BYTES / params.layout.value_bytes).min(COPY_ENTRIES),
            false => REPAIR_FRAMES / usize::from(self.config.members.acceptors),
        };
        let waits = |instance: Instance| self.ballots.is_decided(instance);
        let missing = self.catch_up.ask(now, first, applied, waits, burst.max(1));
        if let Some((node, part)) = peer.or(leader) {
            self.endpoint.send(node, part, &Message::Repair { from: first, missing }, out);
        }
        self.catch_up.deadline(applied)
    }
}
