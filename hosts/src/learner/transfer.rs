//! Snapshots between learners. The one that is behind pulls the pieces, as it does log entries.

use std::collections::BTreeMap;

use paxlab_wire::internal::{Instance, Message, NodeId, Outbox, Params, Stamp, Time};

use super::Learner;
use super::catch_up::{CatchUp, SPAN};
use super::gaps::COPY_BYTES;
use crate::records::snapshot::Snapshot;

/// IP, UDP and the most that a message adds to a piece.
const PIECE_OVERHEAD: usize = 28 + 32;

fn piece_bytes(params: &Params) -> u64 {
    (params.mtu - PIECE_OVERHEAD) as u64
}

/// A snapshot that a peer is taking. It stays open when a newer one replaces it, or a long
/// transfer under load would never end.
pub(super) struct Upload {
    snapshot: Snapshot,
    used: Time,
}

pub(super) struct Download {
    stamp: Stamp,
    source: NodeId,
    /// The source, or a coordinator that passes messages on.
    via: NodeId,
    /// It takes the pieces' numbers for instances.
    pace: CatchUp,
    /// The pieces up to `whole`, and those that came early.
    state: Vec<u8>,
    whole: Instance,
    early: BTreeMap<Instance, Vec<u8>>,
    heard: Time,
}

impl Download {
    /// Whether it is time to look for another source.
    pub(super) fn is_stalled(&self, now: Time, params: &Params) -> bool {
        now.since(self.heard) >= params.election_timeout * 2
    }
}

impl Learner {
    /// Offers a snapshot to a peer that lacks `from`, if it is far behind.
    pub(super) fn offer(&mut self, now: Time, to: NodeId, from: Instance, out: &mut Outbox) {
        let newest = self.store.snapshot.as_ref().filter(|it| from <= it.head.floor.instance);
        let Some(newest) = newest else { return };
        let begun = self.uploads.remove(&to).map(|upload| upload.snapshot);
        let snapshot = begun.filter(|it| from <= it.head.stamp.instance).unwrap_or(newest.clone());
        let offer = Message::Offer { source: self.config.id, from, stamp: snapshot.head.stamp };
        self.endpoint.send(to, self.part_of(to), &offer, out);
        self.uploads.insert(to, Upload { snapshot, used: now });
    }

    /// Sends piece `first + n` to `asker`, by way of `via`, for each bit n of `wanted`.
    pub(super) fn upload(
        &mut self,
        now: Time,
        [via, asker]: [NodeId; 2],
        instance: Instance,
        (first, wanted): (u64, u128),
        out: &mut Outbox,
    ) {
        let mut open = self.uploads.values().map(|it| &it.snapshot).chain(&self.store.snapshot);
        let Some(snapshot) = open.find(|it| it.head.stamp.instance == instance).cloned() else {
            return self.offer(now, via, instance, out);
        };
        let size = piece_bytes(&self.config.params);
        for bit in (0..SPAN).filter(|bit| wanted >> bit & 1 == 1) {
            let number = first.saturating_add(bit);
            let start = number.saturating_sub(1).saturating_mul(size);
            // The asker turns to another peer if this cannot be read.
            let Ok(bytes) = &snapshot.state.part(start, size) else { break };
            let piece = Message::Piece { asker, instance, number, bytes };
            self.endpoint.send(via, self.part_of(via), &piece, out);
        }
        self.uploads.insert(asker, Upload { snapshot, used: now });
    }

    pub(super) fn take_offer(&mut self, now: Time, [via, source]: [NodeId; 2], stamp: Stamp) {
        let params = &self.config.params;
        match &mut self.download {
            Some(it) if it.is_stalled(now, params) && it.stamp == stamp => {
                (it.source, it.via, it.heard) = (source, via, now)
            }
            Some(it) if !it.is_stalled(now, params) => {}
            _ => {
                let mut pace = CatchUp::new(params);
                pace.hurry(Instance(stamp.size.div_ceil(piece_bytes(params))));
                let (state, whole, early) = (Vec::new(), Instance(0), BTreeMap::new());
                self.download =
                    Some(Download { stamp, source, via, pace, state, whole, early, heard: now });
            }
        }
    }

    pub(super) fn take_piece(&mut self, now: Time, instance: Instance, number: u64, bytes: &[u8]) {
        let Some(it) = self.download.as_mut().filter(|it| it.stamp.instance == instance) else {
            return;
        };
        let number = Instance(number);
        if it.whole < number && number <= it.pace.horizon.min(it.whole.plus(it.pace.reach)) {
            it.heard = now;
            it.pace.answered(now, number);
            it.early.insert(number, bytes.into());
        }
        while let Some(next) = it.early.remove(&it.whole.next()) {
            it.state.extend(next);
            it.whole = it.whole.next();
        }
    }

    /// Moves on to the snapshot that has come whole, if one has. The log must have been flushed.
    pub(super) fn install(&mut self, out: &mut Outbox) {
        self.download.take_if(|it| it.stamp.instance <= self.store.last());
        let Some(Download { stamp, source, state, .. }) =
            self.download.take_if(|it| it.whole == it.pace.horizon)
        else {
            return;
        };
        if crc32fast::hash(&state) != stamp.digest {
            self.counters.malformed += 1;
            self.source.applied = Instance(0);
        } else if let Err(why) = self.executor.restore(&state) {
            // The state may be half the old one, so only a restart helps.
            self.failure = Some(format!(
                "has stopped, since it cannot restore the snapshot of node {source}: {why}"
            ));
            out.news.extend(self.failure.clone());
        } else {
            self.store.install(stamp, state, &self.executor);
            self.ballots.skip_to(stamp.instance);
            self.counters.snapshots_copied += 1;
            out.news
                .push(format!("took the snapshot of node {source} at instance {}", stamp.instance));
        }
    }

    /// Asks for the pieces that are due, and closes what peers no longer want. Returns when to
    /// look again.
    pub(super) fn transfer(&mut self, now: Time, out: &mut Outbox) -> Time {
        let params = self.config.params;
        self.uploads.retain(|_, upload| now.since(upload.used) < params.longest_round_trip());
        let Some(mut download) = self.download.take() else { return Time::NEVER };
        let Download { stamp, source, via, pace, whole, early, .. } = &mut download;
        let has = |number: Instance| early.contains_key(&number);
        pace.review(now, *whole, has);
        if let Some((first, _)) = pace.next(*whole).filter(|(_, due)| now >= *due) {
            let burst = COPY_BYTES.div_ceil(piece_bytes(&params) as usize).min(64);
            let missing = pace.ask(now, first, *whole, has, burst);
            let (asker, instance) = (self.config.id, stamp.instance);
            let pull = Message::Pull { source: *source, asker, instance, first: first.0, missing };
            self.endpoint.send(*via, self.part_of(*via), &pull, out);
        }
        let deadline = pace.deadline(*whole);
        self.download = Some(download);
        deadline
    }
}
