//! Holding what the logs ran against what the proposers were asked and told.

use std::borrow::Cow;
use std::collections::BTreeMap;

use paxlab_hosts::internal::Entry;
use paxlab_wire::internal::{Batch, Instance, Time};
use serde::{Deserialize, Serialize};

use super::Checker;
use super::history::{Operation, Submitted};
use crate::base::error::Result;
use crate::base::show::brief;
use crate::record::describe::{contrast_bytes, describe};
use crate::record::file::writer;
use crate::record::violation::{Violation, ViolationKind};

/// The sequence numbers of one client that ran, as ranges from start to end.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Ran(BTreeMap<u64, u64>);

impl Ran {
    pub(super) fn contains(&self, sequence: u64) -> bool {
        self.0.range(..=sequence).next_back().is_some_and(|(_, end)| sequence < *end)
    }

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

/// A request that ran.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Placed {
    start: Time,
    pub(super) instance: Instance,
    /// Its proposer's place among the histories.
    pub(super) history: usize,
    pub(super) request: Vec<u8>,
}

impl Placed {
    fn set(&mut self, history: usize, instance: Instance, operation: &Operation<'_>) {
        (self.start, self.instance, self.history) = (operation.start, instance, history);
        operation.request.clone_into(&mut self.request);
    }
}

/// What a batch that ran must be told, while its proposer still waits.
#[derive(Serialize, Deserialize)]
pub(super) struct Owed {
    instance: Instance,
    responses: Vec<Option<Vec<u8>>>,
    /// Of the requests before it, the one that began last.
    latest: Placed,
}

impl Checker<'_> {
    pub(super) fn proposer(&self, history: usize) -> String {
        writer(&self.state.histories[history].name).into()
    }

    /// Matches an entry with the history of its client.
    pub(super) fn account(&mut self, node: &str, entry: Entry<'_>) -> Result {
        let Some(batch) = Batch::parse(entry.value) else {
            let opaque = !Batch::is_noop(entry.value, self.records.value_bytes);
            self.state.verdict.opaque += u64::from(opaque);
            if opaque && self.records.only_batches {
                let value = brief(entry.value);
                let message = format!("{node} logged {value}, which no proposer submitted");
                self.violate(
                    ViolationKind::NeverSubmitted,
                    Some(entry.instance),
                    vec![node.into()],
                    vec![value],
                    message,
                );
            }
            return Ok(());
        };
        if !entry.ran {
            return Ok(());
        }
        self.state.verdict.executed += batch.count as u64;
        let fault = |this: &mut Self, kind: ViolationKind, what: &str| {
            let value = describe(entry.value, this.records.value_bytes);
            this.violate(
                kind,
                Some(entry.instance),
                vec![node.into()],
                vec![value.clone()],
                format!("{node} ran {value}{what}"),
            );
        };
        if !self
            .state
            .ran
            .entry(batch.client)
            .or_default()
            .add(batch.first, batch.first + batch.count as u64)
        {
            fault(self, ViolationKind::RanTwice, ", which had run before");
            return Ok(());
        }
        let mut submitted = None;
        if let Some(at) = self.clients.get(&batch.client).copied() {
            let history = &mut self.state.histories[at];
            history.floor = history.floor.max(batch.oldest);
            let taken = history.take(batch.first);
            submitted = self.readable_history(at, taken)?.map(|submitted| (at, submitted));
        }
        match submitted {
            Some((at, submitted)) if submitted.requests == batch.requests.0 => {
                self.replay(at, entry.instance, submitted)
            }
            other => {
                fault(self, ViolationKind::NeverSubmitted, ", which no proposer submitted");
                if let Some((at, submitted)) = other {
                    self.settle(at, &submitted, u64::MAX);
                }
            }
        }
        Ok(())
    }

    /// Of the requests so far that were timed by the same clock as `history`, the one that began last.
    fn latest(&mut self, history: usize) -> &mut Placed {
        match self.records.clocks.get(&self.state.histories[history].name) {
            None | Some(0) => &mut self.state.latest,
            Some(clock) => self.latest.entry(*clock).or_default(),
        }
    }

    /// Runs a batch in the model. Its answers are judged now, or once its proposer has them all.
    fn replay(&mut self, history: usize, instance: Instance, mut submitted: Submitted) {
        let mut latest = std::mem::take(self.latest(history));
        let waits = self.slack.is_some() && submitted.open > 0;
        let mut owed =
            waits.then(|| Owed { instance, responses: Vec::new(), latest: latest.clone() });
        for operation in submitted.operations() {
            let expected = self.state.model.as_mut().map(|model| model.run(operation.request));
            match &mut owed {
                Some(owed) => owed.responses.push(expected.map(Cow::into_owned)),
                None => self.judge(history, instance, &operation, expected.as_deref(), &latest),
            }
            if operation.start > latest.start {
                latest.set(history, instance, &operation);
            }
        }
        *self.latest(history) = latest;
        if waits {
            submitted.owed = owed.map(Box::new);
            self.state.histories[history].put_back(submitted);
        }
    }

    /// Checks a request that ran: its answer, and its place in real time.
    fn judge(
        &mut self,
        history: usize,
        instance: Instance,
        operation: &Operation<'_>,
        expected: Option<&[u8]>,
        latest: &Placed,
    ) {
        let Some((told, response)) = operation.answer else {
            self.state.verdict.unknown += 1;
            return;
        };
        self.state.verdict.acknowledged += 1;
        if instance > self.state.last_acknowledged.instance {
            self.state.last_acknowledged.set(history, instance, operation);
        }
        let request = || brief(operation.request);
        if told != instance {
            let proposer = self.proposer(history);
            let why = format!("{} ran here, but {proposer} was told instance {told}", request());
            self.violate(
                ViolationKind::WrongInstance,
                Some(instance),
                vec![proposer],
                vec![request()],
                why,
            );
        }
        if let Some(expected) = expected.filter(|expected| *expected != response) {
            let (proposer, [got, right]) =
                (self.proposer(history), contrast_bytes([response, expected]));
            let why = format!(
                "{proposer} got {got} for {}, but the log's order gives {right}",
                request()
            );
            let values = vec![request(), got, right];
            self.violate(ViolationKind::WrongResponse, Some(instance), vec![proposer], values, why);
        }
        if operation.end.is_some_and(|end| end < latest.start) {
            let nodes = vec![self.proposer(history), self.proposer(latest.history)];
            let values = vec![request(), brief(&latest.request)];
            let why = format!(
                "{} of {} was acknowledged before {} of {} began, yet that ran first, in instance {}",
                values[0], nodes[0], values[1], nodes[1], latest.instance
            );
            self.violate(ViolationKind::RealTimeOrder, Some(instance), nodes, values, why);
        }
    }

    /// Accounts for a batch that no log will run from here on. In a running lab, what its history
    /// has past `settled` was acknowledged after the logs were measured.
    pub(super) fn settle(&mut self, history: usize, submitted: &Submitted, settled: u64) {
        if let Some(Owed { instance, responses, latest }) = submitted.owed.as_deref() {
            for (operation, expected) in submitted.operations().zip(responses) {
                self.judge(history, *instance, &operation, expected.as_deref(), latest);
            }
            return;
        }
        let too_late = submitted.acknowledged_at.is_some_and(|offset| offset >= settled);
        let (proposer, verdict) = (self.proposer(history), &mut self.state.verdict);
        for operation in submitted.operations() {
            let Some((instance, _)) = operation.answer.filter(|_| !too_late) else {
                verdict.unknown += 1;
                continue;
            };
            verdict.acknowledged += 1;
            verdict.add(|| {
                let value = brief(operation.request);
                Violation {
                    kind: ViolationKind::Lost,
                    message: format!("instance {instance}: {value} was acknowledged to {proposer}, but no log has it"),
                    instance: Some(instance.0),
                    nodes: vec![proposer.clone()],
                    values: vec![value],
                }
            });
        }
    }

    pub(super) fn drain_histories(&mut self) -> Result {
        for at in 0..self.state.histories.len() {
            let name = &self.state.histories[at].name;
            let open = self.records.histories.iter().find(|(record, _)| record.name == *name);
            let settled = open.map_or(u64::MAX, |(_, settled)| *settled);
            loop {
                let taken = self.state.histories[at].take_next(settled);
                let damaged = taken.is_err();
                match self.readable_history(at, taken)? {
                    Some(submitted) => self.settle(at, &submitted, settled),
                    None if damaged => {}
                    None => break,
                }
            }
        }
        Ok(())
    }
}
