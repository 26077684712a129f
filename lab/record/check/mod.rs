//! The verdict, from the logs and histories alone. It shares only the record formats with the
//! learner.
//!
//! The logs are read in step, and each history just far enough to find what they name. So time
//! is linear, and memory holds little more than the requests that were in flight together. That
//! little is the checkpoint, from which a later check goes on once the records before it are freed.

mod checkpoint;
pub(crate) mod history;
pub(crate) mod keeper;
mod logs;
pub(crate) mod model;
mod requests;
mod snapshots;
mod speculative;
#[cfg(test)]
mod tests;
pub(crate) mod verdict;

use std::collections::HashMap;

use indicatif::ProgressBar;
use paxlab_hosts::internal::RecordError;
use paxlab_wire::internal::{ClientId, Instance};

use super::violation::{Violation, ViolationKind};
use crate::base::error::{Error, Exit, Result, bad_input};
use crate::record::file::{unreadable, writer};
use crate::record::records::Records;
use checkpoint::Checkpoint;
use requests::Placed;
use verdict::Verdict;

struct Checker<'a> {
    records: &'a Records,
    state: &'a mut Checkpoint,
    /// Each client's place among the histories.
    clients: HashMap<ClientId, usize>,
    /// What the checkpoint's `latest` is for clock 0, for each other clock.
    latest: HashMap<usize, Placed>,
    /// For a check that goes on later: it stays so many bytes short of the end of the longest log,
    /// so that it meets the others in step.
    slack: Option<u64>,
}

pub(crate) fn check(records: &Records, progress: &ProgressBar) -> Result<Verdict> {
    if records.is_unchecked {
        return Err(bad_input(
            "records.keep has freed records that no controller checked first, so there can be no verdict; run standalone nodes without it",
        ));
    }
    let mut verdict = Verdict::default();
    records.findings.iter().for_each(|finding| verdict.add(|| finding.clone()));
    let mut state = match Checkpoint::load(records) {
        Ok(state) => state,
        Err(Error { exit: Exit::Violation, message }) => {
            verdict.add(|| Violation::outside(ViolationKind::DamagedRecord, None, message));
            return Ok(verdict);
        }
        Err(error) => return Err(error),
    };
    state.verdict.put_first(verdict);
    let mut checker = Checker::new(records, &mut state, None)?;
    checker.find_missing();
    checker.walk_logs(progress)?;
    let held = checker.walk_speculative()?;
    checker.drain_histories()?;
    checker.conclude_logs(held)?;
    let Checkpoint { verdict, model, logs, histories, .. } = state;
    // A log that was copied in part looks like that of a learner that lags.
    let short = logs.iter().filter(|(_, cursor)| cursor.last.0 < verdict.instances);
    let short =
        short.map(|(name, cursor)| format!("{name} after instance {}, where it ends", cursor.last));
    let left_out = records.left_out.clone().map(|known| known.into_iter().chain(short).collect());
    Ok(Verdict {
        ok: verdict.violation_count == 0,
        responses_checked: model.is_some(),
        logs: logs.len() as u64,
        histories: histories.len() as u64,
        left_out: left_out.unwrap_or_default(),
        ..verdict
    })
}

impl<'a> Checker<'a> {
    fn new(
        records: &'a Records,
        state: &'a mut Checkpoint,
        slack: Option<u64>,
    ) -> Result<Checker<'a>> {
        state.attach(records);
        let mut checker =
            Checker { records, state, clients: HashMap::new(), latest: HashMap::new(), slack };
        for at in 0..checker.state.histories.len() {
            let client = checker.state.histories[at].client();
            let client = checker.readable_history(at, client)?;
            checker.clients.extend(client.map(|client| (client, at)));
        }
        Ok(checker)
    }

    fn find_missing(&mut self) {
        let records = self.records;
        for name in &records.expected {
            if !records.all().any(|record| record.name == *name) && !self.state.has_finished(name) {
                let (nodes, why) = (vec![writer(name).into()], format!("{name} is missing"));
                self.violate(ViolationKind::MissingRecord, None, nodes, Vec::new(), why);
            }
        }
    }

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
        self.state.verdict.add(|| Violation { kind, message, instance, nodes, values });
    }

    /// Damage to what `node` wrote is a violation. Any other error ends the check.
    fn damaged(&mut self, node: &str, error: Error) -> Result {
        if error.exit != Exit::Violation {
            return Err(error);
        }
        self.violate(
            ViolationKind::DamagedRecord,
            None,
            vec![node.into()],
            Vec::new(),
            error.message,
        );
        Ok(())
    }

    /// Damage ends that history.
    fn readable_history<T>(
        &mut self,
        at: usize,
        read: std::result::Result<Option<T>, RecordError>,
    ) -> Result<Option<T>> {
        read.or_else(|error| {
            let name = self.state.histories[at].name.clone();
            self.damaged(writer(&name), unreadable(&name, error)).map(|()| None)
        })
    }
}
