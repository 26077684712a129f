//! Reading the logs in step, and holding them against one another.

use indicatif::ProgressBar;
use paxlab_hosts::internal::{Entry, Line, Reader, RecordError};
use paxlab_wire::internal::Instance;

use super::Checker;
use super::checkpoint::Cursor;
use crate::base::error::Result;
use crate::base::show::brief;
use crate::record::describe::{contrast, describe};
use crate::record::file::{Loss, Record, loss, writer};
use crate::record::violation::ViolationKind;

struct Follower<'a> {
    log: &'a Record,
    /// In a running lab, all that lies within this is already in the histories.
    size: u64,
    reader: Reader,
    cursor: Cursor,
    has_ended: bool,
}

impl Follower<'_> {
    /// Its entry, if it has just read that of `instance`.
    fn entry(&self, instance: Instance) -> Option<Entry<'_>> {
        let is_there = self.cursor.last == instance && self.cursor.unverified == 0;
        match is_there.then(|| self.reader.parsed(Line::parse))? {
            Ok(Line::Entry(entry)) => Some(entry),
            _ => None,
        }
    }
}

impl<'a> Checker<'a> {
    fn follower(&mut self, log: &'a Record) -> Result<Follower<'a>> {
        let mut cursor = self.state.logs[&log.name];
        if !cursor.is_broken
            && !cursor.is_finished
            && log.size < cursor.offset.max(log.synced.unwrap_or(0))
        {
            cursor.is_broken = true;
            self.damaged(log.node(), log.error(RecordError::Damaged(log.size)))?;
        }
        // What is not synced may yet be lost, and chosen afresh.
        let lasting = log.synced.filter(|_| self.slack.is_some() && loss(&log.name).is_none());
        let (size, has_ended) =
            (lasting.unwrap_or(log.size), cursor.is_broken || cursor.is_finished);
        Ok(Follower { log, size, reader: log.log_reader(cursor.offset), cursor, has_ended })
    }

    pub(super) fn walk_logs(&mut self, progress: &ProgressBar) -> Result {
        let mut followers: Vec<Follower<'_>> =
            self.records.logs.iter().map(|log| self.follower(log)).collect::<Result<_>>()?;
        let left = |all: &[Follower<'_>]| {
            all.iter().map(|it| it.size.saturating_sub(it.cursor.offset)).max()
        };
        let length = left(&followers).unwrap_or(0);
        progress.set_length(length);
        loop {
            for Follower { log, mut cursor, .. } in followers.extract_if(.., |it| it.has_ended) {
                cursor.is_finished |= loss(&log.name).is_some();
                self.state.logs.insert(log.name.clone(), cursor);
            }
            let instance = self.state.front().next();
            if instance.0.is_multiple_of(4096) {
                progress.set_position(length - left(&followers).unwrap_or(0));
            }
            if self.slack.is_some() && left(&followers) <= self.slack {
                break;
            }
            followers.iter_mut().try_for_each(|follower| self.seek(follower, instance))?;
            if !self.step(&mut followers, instance)? {
                break;
            }
        }
        self.state.logs.extend(followers.iter().map(|it| (it.log.name.clone(), it.cursor)));
        Ok(())
    }

    /// Reads on to the entry of `instance`, unless the log ends before it or skips it.
    fn seek(&mut self, follower: &mut Follower<'_>, instance: Instance) -> Result {
        let Follower { log, size, reader, cursor, has_ended } = follower;
        self.verify(log, cursor);
        while cursor.last < instance && !*has_ended {
            let read = if reader.offset() < *size { reader.advance() } else { Ok(false) };
            match read.and_then(|more| more.then(|| reader.parsed(Line::parse)).transpose()) {
                Ok(None) => *has_ended = true,
                Ok(Some(Line::Entry(entry))) if entry.instance == cursor.last.next() => {
                    cursor.last = entry.instance;
                    if entry.instance < instance {
                        cursor.lineage = entry.lineage(cursor.lineage);
                        cursor.unverified += 1;
                    }
                }
                Ok(Some(Line::Entry(stray))) => {
                    cursor.is_broken = true;
                    self.violate(
                        ViolationKind::OutOfOrder,
                        Some(cursor.last.next()),
                        vec![log.node().into()],
                        vec![describe(stray.value, self.records.value_bytes)],
                        format!("{} has instance {} in its place", log.name, stray.instance),
                    );
                }
                Ok(Some(Line::Saved(stamp))) => self.snapshot(log, cursor, stamp, false),
                Ok(Some(Line::Restored(stamp))) => self.snapshot(log, cursor, stamp, true),
                Err(error) => {
                    cursor.is_broken = true;
                    self.damaged(log.node(), log.error(error))?;
                }
            }
            (cursor.offset, *has_ended) = (reader.offset(), *has_ended || cursor.is_broken);
            self.verify(log, cursor);
        }
        Ok(())
    }

    /// Checks one instance. Returns false if no log has it.
    fn step(&mut self, followers: &mut [Follower<'_>], instance: Instance) -> Result<bool> {
        let entries = followers.iter().filter_map(|it| Some((it.log, it.entry(instance)?)));
        let entries = Vec::from_iter(entries);
        let Some((_, first)) = entries.first() else { return Ok(false) };
        self.state.verdict.instances += 1;
        self.state.lineage = first.lineage(self.state.lineage);
        if self.slack.is_some() {
            self.state.lineages.insert(instance, self.state.lineage);
        }
        self.compare(&entries)?;
        // One that differs has been named, and once is enough.
        for Follower { cursor, .. } in followers {
            if cursor.last == instance && cursor.unverified == 0 {
                cursor.lineage = self.state.lineage;
            }
        }
        Ok(true)
    }

    /// Checks what the logs hold for one instance.
    fn compare(&mut self, entries: &[(&Record, Entry<'_>)]) -> Result {
        let (first_log, first) = entries[0];
        self.account(first_log.node(), first)?;
        for (at, (log, entry)) in entries.iter().enumerate().skip(1) {
            if entries[..at].iter().any(|(_, earlier)| earlier == entry) {
                continue;
            }
            let nodes = vec![first_log.node().to_owned(), log.node().to_owned()];
            let (both, value_bytes) = ([first.value, entry.value], self.records.value_bytes);
            let values = if both[0] == both[1] {
                both.map(|it| describe(it, value_bytes))
            } else {
                contrast(both, value_bytes)
            };
            let (kind, message) = match (first.value == entry.value, first.ran == entry.ran) {
                (false, _) => (
                    ViolationKind::Disagreement,
                    format!(
                        "{} has {} but {} has {}",
                        first_log.name, values[0], log.name, values[1]
                    ),
                ),
                (true, false) => (
                    ViolationKind::Disagreement,
                    format!("only one of {} and {} ran {}", nodes[0], nodes[1], values[0]),
                ),
                (true, true) => (
                    ViolationKind::DivergentState,
                    format!(
                        "{} and {} gave different responses to {}",
                        nodes[0], nodes[1], values[0]
                    ),
                ),
            };
            self.violate(kind, Some(entry.instance), nodes, values.into(), message);
            if kind == ViolationKind::Disagreement {
                // There is no one order left to replay.
                self.state.model = None;
                self.account(log.node(), *entry)?;
            }
        }
        Ok(())
    }

    /// What only the ends of the logs show. Speculative entries up to `held` have outlived the power.
    pub(super) fn conclude_logs(&mut self, held: Instance) -> Result {
        let (front, logs) = (self.state.front(), self.state.logs.clone());
        let reach = |counts: fn(Option<Loss>) -> bool| {
            let counted = logs.iter().filter(|(name, _)| counts(loss(name).map(|it| it.1)));
            counted.map(|(_, cursor)| cursor.last).max().unwrap_or_default()
        };
        self.state.verdict.reach = reach(|loss| loss.is_none());
        self.state.verdict.uncompared += logs.values().map(|cursor| cursor.unverified).sum::<u64>();
        let skipper = logs.iter().find(|(_, cursor)| cursor.last > front && !self.records.is_live);
        if let Some((name, cursor)) = skipper {
            let why = format!(
                "{name} skips to a snapshot at {}, and no log has what lies before",
                cursor.last
            );
            let nodes = vec![writer(name).into()];
            self.violate(ViolationKind::OutOfOrder, Some(front.next()), nodes, Vec::new(), why);
        }
        let (left, last) =
            (reach(|loss| loss != Some(Loss::Cut)).max(held), self.state.last_acknowledged.clone());
        if last.instance > left {
            let (proposer, request) = (self.proposer(last.history), brief(&last.request));
            let why = format!(
                "{request} was acknowledged to {proposer}, but the logs that a power cut left end at {left}"
            );
            self.violate(
                ViolationKind::Lost,
                Some(last.instance),
                vec![proposer],
                vec![request],
                why,
            );
        }
        self.records.logs.iter().try_for_each(|log| self.snapshot_file(log))
    }
}
