//! What is not met in step: snapshots, and the entries of a log that lags. Each is held against the
//! lineage, the running checksum of the logs.

use paxlab_hosts::internal::{RecordError, Snapshot};
use paxlab_wire::internal::{Instance, Stamp};

use super::Checker;
use super::checkpoint::{Checkpoint, Cursor};
use crate::base::error::Result;
use crate::record::file::{Record, loss, unreadable};
use crate::record::records::Records;
use crate::record::violation::ViolationKind;

/// A log that lags goes on with what its learner had under way, or with what a peer still has.
/// These are the most instances that are remembered for the one and for the other.
const AHEAD: u64 = 1 << 14;
const BEHIND: u64 = 1 << 16;
/// Beyond those, so many of the newest snapshots.
const STAMPS: usize = 256;

impl Checkpoint {
    fn lineage_at(&self, instance: Instance) -> Option<u32> {
        if instance == self.front() {
            Some(self.lineage)
        } else {
            self.lineages.get(&instance).copied()
        }
    }

    /// Forgets the lineages and snapshots that no log is likely to come to.
    pub(super) fn forget(&mut self, records: &Records) {
        let own = records.logs.iter().filter(|log| loss(&log.name).is_none());
        let spans = Vec::from_iter(own.filter_map(|log| {
            let last = self.logs.get(&log.name)?.last;
            Some(
                log.head().floor.instance.max(Instance(last.0.saturating_sub(BEHIND)))
                    ..=last.plus(AHEAD),
            )
        }));
        let is_near = |instance: &Instance| spans.iter().any(|span| span.contains(instance));
        let oldest = self.stamps.keys().nth_back(STAMPS).copied().unwrap_or_default();
        let on_disk = Vec::from_iter(records.logs.iter().map(|log| log.head().stamp.instance));
        self.stamps.retain(|it, _| *it >= oldest || is_near(it) || on_disk.contains(it));
        self.lineages.retain(|it, _| is_near(it) || self.stamps.contains_key(it));
    }
}

impl Checker<'_> {
    /// Holds a log's last lines against the others, if their lineage there is known.
    pub(super) fn verify(&mut self, log: &Record, cursor: &mut Cursor) {
        let truth = (cursor.unverified > 0).then(|| self.state.lineage_at(cursor.last));
        let Some(truth) = truth.flatten() else { return };
        if cursor.lineage != truth {
            let why = format!(
                "{} differs from the other logs, here or in the lines or snapshot just before",
                log.name
            );
            self.violate(
                ViolationKind::Disagreement,
                Some(cursor.last),
                vec![log.node().into()],
                Vec::new(),
                why,
            );
        }
        (cursor.lineage, cursor.unverified) = (truth, 0);
    }

    /// Takes a log's line about a snapshot.
    pub(super) fn snapshot(
        &mut self,
        log: &Record,
        cursor: &mut Cursor,
        stamp: Stamp,
        restored: bool,
    ) {
        if restored && stamp.instance > cursor.last {
            self.state.verdict.uncompared += cursor.unverified;
            (cursor.last, cursor.lineage, cursor.unverified) = (stamp.instance, stamp.lineage, 1);
        } else if !restored && (stamp.instance, stamp.lineage) != (cursor.last, cursor.lineage) {
            let why =
                format!("{} saved a snapshot of other entries than the logs have", log.node());
            return self.violate(
                ViolationKind::DivergentState,
                Some(stamp.instance),
                vec![log.node().into()],
                Vec::new(),
                why,
            );
        }
        if stamp.instance == self.state.front() {
            self.state.lineages.insert(stamp.instance, self.state.lineage);
        }
        let how = if restored { "restored" } else { "saved" };
        self.hold_stamp(log, stamp, format!("the one that {} {how}", log.node()));
    }

    fn hold_stamp(&mut self, log: &Record, stamp: Stamp, whose: String) {
        let (first, other) =
            self.state.stamps.entry(stamp.instance).or_insert((stamp, whose.clone()));
        if *first != stamp {
            let why = format!("two snapshots differ: {other}, and {whose}");
            let values = Vec::from([*first, stamp].map(|it| {
                format!("{} bytes, digest {:08x}, lineage {:08x}", it.size, it.digest, it.lineage)
            }));
            self.violate(
                ViolationKind::DivergentState,
                Some(stamp.instance),
                vec![log.node().into()],
                values,
                why,
            );
        }
    }

    /// A learner replays its log from `floor`, also the part that a checkpoint has passed.
    fn reread(&mut self, log: &Record, floor: u64) -> Result {
        let Cursor { offset, is_broken, .. } = self.state.logs[&log.name];
        let mut reader = log.log_reader(floor);
        while log.is_thinned && !is_broken && reader.offset() < offset {
            match reader.advance() {
                Ok(true) => {}
                ended => {
                    let error = ended.err().unwrap_or(RecordError::Damaged(reader.offset()));
                    return self.damaged(log.node(), log.error(error));
                }
            }
        }
        Ok(())
    }

    /// Checks what a learner would restart from.
    pub(super) fn snapshot_file(&mut self, log: &Record) -> Result {
        let file = Snapshot::file(&log.name);
        let intact = |it: &Snapshot| {
            it.state.body().map(|_| it.head).map_err(|error: RecordError| unreadable(&file, error))
        };
        match log.snapshot.clone().and_then(|it| it.as_ref().map(intact).transpose()) {
            Ok(Some(head)) => {
                self.hold_stamp(log, head.stamp, format!("the one in {file}"));
                self.reread(log, head.floor.offset)?;
            }
            Ok(None) if loss(&log.name).is_none() && !log.is_whole() => {
                let why = format!("{file} is missing, and the start of the log is freed");
                self.violate(
                    ViolationKind::MissingRecord,
                    None,
                    vec![log.node().into()],
                    Vec::new(),
                    why,
                );
            }
            Ok(None) => {}
            Err(error) => self.damaged(log.node(), error)?,
        }
        Ok(())
    }
}
