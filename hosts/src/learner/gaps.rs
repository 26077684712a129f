//! Filling gaps: asking the leader for repairs, and copying logs between learners.

use paxlab_wire::internal::{Instance, Message, NodeId, Outbox, Part, Time};

use super::Learner;
use super::chase::Want;
use crate::records::log::Entry;

/// The most that one fetch sends, so that it fits the smallest socket buffer.
const FETCH_BYTES: usize = 96 << 10;
const FETCH_ENTRIES: u64 = 64;

impl Learner {
    pub(super) fn serve_fetch(
        &mut self,
        now: Time,
        peer: NodeId,
        first: Instance,
        out: &mut Outbox,
    ) {
        let mut bytes = 0;
        let read = self.log.read(first, |Entry { instance, value, .. }| {
            self.post.tell(now, (peer, Part::Learner), &Message::Decision { instance, value }, out);
            bytes += value.len();
            bytes < FETCH_BYTES && instance.next() < first.plus(FETCH_ENTRIES)
        });
        match read {
            Ok(()) => self.report_to.push((peer, Part::Learner)),
            Err(error) => self.log_error = Some(format!("its log is {error}")),
        }
    }

    pub(super) fn fetch(&mut self, now: Time, another_peer: bool, out: &mut Outbox) {
        let peers: Vec<NodeId> = self
            .config
            .members
            .learners
            .iter()
            .copied()
            .filter(|peer| *peer != self.config.id)
            .collect();
        self.peer_turn += usize::from(another_peer);
        self.fetched_at = (self.log.last(), now);
        if let Some(turn) = self.peer_turn.checked_rem(peers.len()) {
            self.post.ask(
                now,
                (peers[turn], Part::Learner),
                &Message::Fetch { from: self.log.last().next() },
                out,
            );
        }
    }

    pub(super) fn ask_for(&mut self, now: Time, want: Want, out: &mut Outbox) {
        let applied = self.log.last();
        let peer_has_it = self.peer_applied > applied && !want.in_vain;
        if want.copy || peer_has_it || applied < self.trim {
            self.fetch(now, want.in_vain, out);
        }
        if let Some((leader, ..)) = self.leader.filter(|_| !peer_has_it && want.until > self.trim) {
            let from = applied.next();
            let lacking = (from.0..=want.until.0)
                .filter(|instance| !self.ballots.is_decided(Instance(*instance)));
            let missing = lacking.fold(0, |bits, instance| bits | 1 << (instance - from.0));
            self.post.ask(now, (leader, Part::Agent), &Message::Repair { from, missing }, out);
        }
    }
}
