//! The verdict, from the logs and histories alone. It shares only the record formats with the
//! learner.
//!
//! The logs are read in step, and each history just far enough to find what they name. So time
//! is linear, and memory holds little more than the requests that were in flight together.

pub(crate) mod history;
pub(crate) mod model;
#[cfg(test)]
mod tests;
pub(crate) mod verdict;

use std::collections::{BTreeMap, HashMap};

use indicatif::ProgressBar;
use paxlab_hosts::internal::{Entry, LOG, Reader, RecordError};
use paxlab_wire::internal::{Batch, ClientId, Instance, Time};

use super::violation::{Violation, ViolationKind};
use crate::base::error::{Exit, Result};
use crate::base::show::brief;
use crate::record::describe::{contrast, contrast_bytes, describe};
use crate::record::records::{Record, Records};
use history::{History, Submitted};
use model::Model;
use verdict::Verdict;

/// The sequence numbers of one client that ran, as ranges from start to end.
#[derive(Default)]
struct Ran(BTreeMap<u64, u64>);

impl Ran {
    /// Returns false if any of the range had run.
    fn add(&mut self, mut start: u64, end: u64) -> bool {
        match self.0.range(..end).next_back() {
            Some((_, until)) if *until > start => return false,
            Some((from, until)) if *until == start => start = *from,
            _ => {}
        }
        let end = self.0.remove(&end).unwrap_or(end);
        self.0.insert(start, end);
        true
    }
}

/// Of the requests so far in the log, the one that began last.
#[derive(Default)]
struct Latest {
    start: Time,
    instance: Instance,
    /// Its proposer's place among the histories.
    history: usize,
    request: Vec<u8>,
}

struct Checker<'a> {
    records: &'a Records,
    verdict: Verdict,
    histories: Vec<History>,
    /// Each client's place in `histories`.
    clients: HashMap<ClientId, usize>,
    ran: HashMap<ClientId, Ran>,
    model: Option<Model>,
    latest: Latest,
}

pub(crate) fn check(records: &Records, progress: &ProgressBar) -> Result<Verdict> {
    let verdict = Verdict {
        logs: records.logs.len() as u64,
        histories: records.histories.len() as u64,
        ..Verdict::default()
    };
    let mut checker = Checker {
        records,
        verdict,
        histories: records.histories.iter().map(|(record, _)| History::new(record)).collect(),
        clients: HashMap::new(),
        ran: HashMap::new(),
        model: Model::of(records),
        latest: Default::default(),
    };
    records.findings.iter().for_each(|finding| checker.verdict.add(|| finding.clone()));
    checker.walk_logs(progress)?;
    checker.drain_histories()?;
    let Checker { verdict, model, .. } = checker;
    Ok(Verdict { ok: verdict.violation_count == 0, responses_checked: model.is_some(), ..verdict })
}

impl Checker<'_> {
    fn violate(
        &mut self,
        kind: ViolationKind,
        instance: Option<Instance>,
        nodes: Vec<String>,
        values: Vec<String>,
        message: String,
    ) {
        let message =
            instance.map_or(message.clone(), |instance| format!("instance {instance}: {message}"));
        let instance = instance.map(|instance| instance.0);
        self.verdict.add(|| Violation { kind, message, instance, nodes, values });
    }

    /// Damage is a violation and ends that file. Any other error ends the check.
    fn readable<T>(
        &mut self,
        record: &Record,
        read: std::result::Result<Option<T>, RecordError>,
    ) -> Result<Option<T>> {
        match read.map_err(|error| record.error(error)) {
            Err(error) if error.exit == Exit::Violation => {
                self.violate(
                    ViolationKind::DamagedRecord,
                    None,
                    vec![record.node().into()],
                    Vec::new(),
                    error.message,
                );
                Ok(None)
            }
            other => other,
        }
    }

    fn walk_logs(&mut self, progress: &ProgressBar) -> Result {
        let records = self.records;
        // In a running lab, all that lies within these sizes is already in the histories.
        let mut logs: Vec<(&Record, u64, Reader)> = records
            .logs
            .iter()
            .map(|log| (log, log.size(), Reader::new(log.medium.clone(), LOG, 0)))
            .collect();
        progress.set_length(logs.iter().map(|(_, size, _)| *size).max().unwrap_or(0));
        for (at, (record, _)) in records.histories.iter().enumerate() {
            let client = self.histories[at].client();
            let client = self.readable(record, client)?;
            self.clients.extend(client.map(|client| (client, at)));
        }
        for instance in (1..).map(Instance) {
            let (mut entries, mut goes_on) =
                (Vec::with_capacity(logs.len()), Vec::with_capacity(logs.len()));
            for (log, size, reader) in &mut logs {
                if instance.0 % 4096 == 0 {
                    progress.set_position(progress.position().max(reader.offset()));
                }
                let read =
                    if reader.offset() < *size { reader.next(Entry::parse) } else { Ok(None) };
                let entry = self.readable(log, read)?;
                if let Some(stray) = entry.filter(|entry| entry.instance != instance) {
                    let message =
                        format!("{} has instance {} in its place", log.name, stray.instance);
                    self.violate(
                        ViolationKind::OutOfOrder,
                        Some(instance),
                        vec![log.node().into()],
                        vec![describe(stray.value, records.value_bytes)],
                        message,
                    );
                }
                let entry = entry.filter(|entry| entry.instance == instance);
                goes_on.push(entry.is_some());
                entries.extend(entry.map(|entry| (*log, entry)));
            }
            if entries.is_empty() {
                break;
            }
            self.verdict.instances += 1;
            self.compare(&entries)?;
            let mut goes_on = goes_on.into_iter();
            logs.retain(|_| goes_on.next() == Some(true));
        }
        Ok(())
    }

    /// Checks what the logs hold for one instance.
    fn compare(&mut self, entries: &[(&Record, Entry<'_>)]) -> Result {
        let (first_log, first) = entries[0];
        self.account(first_log, first)?;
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
                self.model = None;
                self.account(log, *entry)?;
            }
        }
        Ok(())
    }

    /// Matches an entry with the history of its client.
    fn account(&mut self, log: &Record, entry: Entry<'_>) -> Result {
        let Some(batch) = Batch::parse(entry.value) else {
            let opaque = !Batch::is_noop(entry.value, self.records.value_bytes);
            self.verdict.opaque += u64::from(opaque);
            if opaque && self.records.only_batches {
                let value = brief(entry.value);
                let message = format!("{} logged {value}, which no proposer submitted", log.node());
                self.violate(
                    ViolationKind::NeverSubmitted,
                    Some(entry.instance),
                    vec![log.node().into()],
                    vec![value],
                    message,
                );
            }
            return Ok(());
        };
        if !entry.ran {
            return Ok(());
        }
        self.verdict.executed += batch.count as u64;
        let fault = |this: &mut Self, kind: ViolationKind, what: &str| {
            let value = describe(entry.value, this.records.value_bytes);
            this.violate(
                kind,
                Some(entry.instance),
                vec![log.node().into()],
                vec![value.clone()],
                format!("{} ran {value}{what}", log.node()),
            );
        };
        if !self
            .ran
            .entry(batch.client)
            .or_default()
            .add(batch.first, batch.first + batch.count as u64)
        {
            fault(self, ViolationKind::RanTwice, ", which had run before");
            return Ok(());
        }
        let (at, records) = (self.clients.get(&batch.client).copied(), self.records);
        let mut submitted = None;
        if let Some(at) = at {
            let taken = self.histories[at].take(batch.first);
            submitted =
                self.readable(&records.histories[at].0, taken)?.map(|submitted| (at, submitted));
        }
        match submitted {
            Some((at, submitted)) if submitted.requests == batch.requests.0 => {
                self.replay(at, entry.instance, &submitted)
            }
            other => {
                fault(self, ViolationKind::NeverSubmitted, ", which no proposer submitted");
                if let Some((at, submitted)) = other {
                    self.missed(at, &submitted);
                }
            }
        }
        Ok(())
    }

    /// Checks each request of a batch that ran: its answer, and its place in real time.
    fn replay(&mut self, history: usize, instance: Instance, submitted: &Submitted) {
        let histories = &self.records.histories;
        let proposer = || histories[history].0.node().to_owned();
        for operation in submitted.operations() {
            let expected = self.model.as_mut().map(|model| model.run(operation.request));
            let request = || brief(operation.request);
            if let Some((told, response)) = operation.answer {
                self.verdict.acknowledged += 1;
                if told != instance {
                    let message = format!(
                        "{} ran here, but {} was told instance {told}",
                        request(),
                        proposer()
                    );
                    self.violate(
                        ViolationKind::WrongInstance,
                        Some(instance),
                        vec![proposer()],
                        vec![request()],
                        message,
                    );
                }
                if let Some(expected) = expected.filter(|expected| **expected != *response) {
                    let [got, right] = contrast_bytes([response, &expected]);
                    let values = vec![request(), got, right];
                    let message = format!(
                        "{} got {} for {}, but the log's order gives {}",
                        proposer(),
                        values[1],
                        values[0],
                        values[2]
                    );
                    self.violate(
                        ViolationKind::WrongResponse,
                        Some(instance),
                        vec![proposer()],
                        values,
                        message,
                    );
                }
                if operation.end.is_some_and(|end| end < self.latest.start) {
                    let Latest { instance: earlier, history: other, request: payload, .. } =
                        &self.latest;
                    let (nodes, values) = (
                        vec![proposer(), histories[*other].0.node().into()],
                        vec![request(), brief(payload)],
                    );
                    let message = format!(
                        "{} of {} was acknowledged before {} of {} began, yet that ran first, in instance {earlier}",
                        values[0], nodes[0], values[1], nodes[1]
                    );
                    self.violate(
                        ViolationKind::RealTimeOrder,
                        Some(instance),
                        nodes,
                        values,
                        message,
                    );
                }
            } else {
                self.verdict.unknown += 1;
            }
            if operation.start > self.latest.start {
                (self.latest.start, self.latest.instance, self.latest.history) =
                    (operation.start, instance, history);
                operation.request.clone_into(&mut self.latest.request);
            }
        }
    }

    /// Accounts for a batch that no log ran.
    fn missed(&mut self, history: usize, submitted: &Submitted) {
        let (record, settled) = &self.records.histories[history];
        // A running lab acknowledged this one after the logs were measured.
        let too_late = submitted.acknowledged_at.is_some_and(|offset| offset >= *settled);
        for operation in submitted.operations() {
            let Some((instance, _)) = operation.answer.filter(|_| !too_late) else {
                self.verdict.unknown += 1;
                continue;
            };
            self.verdict.acknowledged += 1;
            self.verdict.add(|| {
                let value = brief(operation.request);
                let message = format!(
                    "instance {instance}: {value} was acknowledged to {}, but no log has it",
                    record.node()
                );
                Violation {
                    kind: ViolationKind::Lost,
                    message,
                    instance: Some(instance.0),
                    nodes: vec![record.node().into()],
                    values: vec![value],
                }
            });
        }
    }

    fn drain_histories(&mut self) -> Result {
        for (at, (record, settled)) in self.records.histories.iter().enumerate() {
            loop {
                let taken = self.histories[at].take_next(*settled);
                let damaged = taken.is_err();
                match self.readable(record, taken)? {
                    Some(submitted) => self.missed(at, &submitted),
                    None if damaged => {}
                    None => break,
                }
            }
        }
        Ok(())
    }
}
