//! The check that runs behind a lab with `records.keep`, and frees what it has passed.

use std::io;

use indicatif::ProgressBar;
use paxlab_hosts::internal::{Budget, EVIDENCE, Folder, Gauge, history_of};
use paxlab_nic::internal::during;
use paxlab_wire::internal::{Members, Retention};

use super::Checker;
use super::checkpoint::Checkpoint;
use crate::base::error::Result;
use crate::record::file::{Record, loss};
use crate::record::records::Records;

/// A file that can go.
struct Spent<'a> {
    record: &'a Record,
    file: String,
    bytes: u64,
    is_evidence: bool,
}

pub(crate) struct Keeper {
    keep: u64,
    budget: Budget,
    sync: bool,
    /// Nothing at first, and after an error that may have left it half changed.
    state: Option<Checkpoint>,
    checkpoint_bytes: u64,
    /// When it remembers so many lineages, it looks for those that it can forget.
    forget_at: usize,
}

impl Keeper {
    /// Nothing for a lab with no bound.
    pub(crate) fn new(retention: Retention, members: &Members) -> Option<Keeper> {
        Some(Keeper {
            keep: retention.keep?,
            budget: Budget::new(retention.keep, members),
            sync: retention.sync,
            state: None,
            checkpoint_bytes: 0,
            forget_at: 0,
        })
    }

    /// The first violation that it has found, for people.
    pub(crate) fn finding(&self) -> Option<String> {
        let first = self.state.as_ref()?.verdict.violations.first()?;
        Some(format!("has failed, and keeps the evidence: {}", first.message))
    }

    /// Checks what is new, frees what it must, and lets the proposers go on. `witness` is the folder
    /// of the histories. `last_look` is called before anything is freed.
    pub(crate) fn tend(
        &mut self,
        records: &Records,
        witness: &dyn Folder,
        last_look: impl FnOnce(),
    ) -> Result {
        let mut state = self.state.take().map_or_else(|| Checkpoint::load(records), Ok)?;
        self.check(records, &mut state)?;
        let told = self.free(records, witness, &mut state, last_look).and_then(|()| {
            let mut open = state.histories.iter().filter(|history| !history.is_finished);
            // A damaged history holds nobody up: the run has failed, and should say why.
            open.try_for_each(|it| {
                let offset = if it.is_broken { u64::MAX } else { it.offset };
                Gauge::Checked.set(witness, &it.name, offset).map(drop)
            })
        });
        self.state = Some(state);
        Ok(told.map_err(during("free the records that are checked"))?)
    }

    fn check(&mut self, records: &Records, state: &mut Checkpoint) -> Result {
        let unchecked = self.budget.unchecked();
        let mut checker = Checker::new(records, state, Some(unchecked / 4))?;
        checker.walk_logs(&ProgressBar::hidden())?;
        for at in 0..checker.state.histories.len() {
            let history = &mut checker.state.histories[at];
            let own = records.histories.iter().find(|(record, _)| record.name == history.name);
            let is_later = |(other, _): &(Record, u64)| {
                history_of(&other.name)
                    .zip(history_of(&history.name))
                    .is_some_and(|(a, b)| a.0 == b.0 && a.1 > b.1)
            };
            let has_ended = records.histories.iter().any(is_later);
            // Even while nothing is decided, or its proposer would wait for ever.
            let due = own.map_or(0, |(record, _)| record.size.saturating_sub(unchecked / 2));
            let read = history.read_to(if has_ended { u64::MAX } else { due });
            history.is_finished |= has_ended && own.is_some();
            for submitted in history.take_settled() {
                checker.settle(at, &submitted, u64::MAX);
            }
            checker.readable_history(at, read.map(Some))?;
        }
        if state.verdict.violation_count > 0 && state.evidence.is_empty() {
            state.evidence.extend(records.all().map(|record| (record.name.clone(), record.size)));
        }
        if state.lineages.len() > self.forget_at {
            state.forget(records);
            self.forget_at = 2 * state.lineages.len() + 1024;
        }
        Ok(())
    }

    /// Once the records fill three quarters of the bound, the oldest files that bring them to half.
    fn spent<'a>(&self, records: &'a Records, state: &Checkpoint) -> io::Result<Vec<Spent<'a>>> {
        let mut files = Vec::new();
        for record in records.all() {
            let mut segments = record.medium.segments()?;
            segments.retain(|(file, _)| !file.ends_with(EVIDENCE));
            files.push((
                record,
                segments.iter().map(|(_, span)| span.end - span.start).sum::<u64>(),
                segments,
            ));
        }
        let held =
            files.iter().map(|(record, bytes, _)| bytes + record.head().stamp.size).sum::<u64>()
                + self.checkpoint_bytes;
        let mut spent = Vec::new();
        for (record, bytes, mut segments) in files.into_iter().filter(|_| held > self.keep / 4 * 3)
        {
            if !state.has_finished(&record.name) {
                let history = state.histories.iter().find(|history| history.name == record.name);
                let limit = match state.logs.get(&record.name) {
                    Some(cursor) if loss(&record.name).is_some() => cursor.offset,
                    Some(cursor) => cursor.offset.min(record.head().floor.offset),
                    None => history.map_or(0, |history| history.offset),
                };
                let stays = (bytes as f64 * (self.keep / 2) as f64 / held as f64) as u64;
                segments.pop();
                segments.retain(|(_, span)| span.end <= limit && span.start + stays < record.size);
            }
            let evidence = state.evidence.get(&record.name).copied().unwrap_or(0);
            spent.extend(segments.into_iter().map(|(file, span)| Spent {
                record,
                file,
                bytes: span.end - span.start,
                is_evidence: span.start < evidence,
            }));
        }
        Ok(spent)
    }

    fn free(
        &mut self,
        records: &Records,
        witness: &dyn Folder,
        state: &mut Checkpoint,
        last_look: impl FnOnce(),
    ) -> io::Result<()> {
        let spent = self.spent(records, state)?;
        // A large state must not be written again for each small file.
        if spent.iter().map(|it| it.bytes).sum::<u64>() <= self.checkpoint_bytes {
            return Ok(());
        }
        last_look();
        let bytes: u64 = spent.iter().filter(|it| !it.is_evidence).map(|it| it.bytes).sum();
        state.forget(records);
        state.verdict.freed_bytes += bytes;
        self.checkpoint_bytes =
            state.save(witness).inspect_err(|_| state.verdict.freed_bytes -= bytes)?;
        // The snapshot that covers a part of a log must outlive the power before that part goes.
        for log in records.logs.iter().filter(|_| self.sync) {
            log.folder.sync()?;
        }
        for Spent { record, file, is_evidence, .. } in spent {
            match is_evidence {
                true => record.folder.rename(&file, &format!("{file}{EVIDENCE}"))?,
                false => record.folder.remove(&file)?,
            }
            if !is_evidence && state.has_finished(&record.name) {
                // It has one of the two, or none.
                for gauge in [Gauge::Synced, Gauge::Checked] {
                    let _ = record.folder.remove(&gauge.file(&record.name));
                }
            }
        }
        Ok(())
    }
}
