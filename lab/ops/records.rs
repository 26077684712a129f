//! Reading what a run recorded, while it lasts or afterwards.

use std::collections::BTreeMap;
use std::time::Duration;

use indicatif::ProgressBar;
use paxlab_hosts::internal::{Entry, LOG, Reader};
use paxlab_wire::internal::{Batch, ClientId, Time};

use super::{Reply, Sink};
use crate::backend::Backend;
use crate::base::error::Result;
use crate::record::check::history::{History, Operation};
use crate::record::check::verdict::Verdict;
use crate::record::records::Record;
use crate::topology::{App, Role, Topology};

const FOLLOW_EVERY: Duration = Duration::from_millis(30);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Log {
    /// By default the one with the longest log.
    pub(crate) learner: Option<String>,
    /// Whether to go on until the lab is down.
    pub(crate) follow: bool,
}

/// One operation of a history.
pub(crate) struct Recorded<'a> {
    pub(crate) app: App,
    pub(crate) proposer: &'a str,
    pub(crate) client: ClientId,
    pub(crate) operation: Operation<'a>,
    /// When the first of all began.
    pub(crate) zero: Time,
}

impl Log {
    pub(super) fn validate(&self, topology: &Topology) -> Result {
        self.learner.iter().try_for_each(|name| topology.find_with(Role::Learner, name).map(drop))
    }

    fn pick(&self, lab: &mut dyn Backend) -> Result<Option<Record>> {
        let logs = lab.records()?.logs.into_iter().filter(|log| !log.name.contains('@'));
        Ok(logs
            .filter(|log| self.learner.as_deref().is_none_or(|name| log.node() == name))
            .rev()
            .max_by_key(Record::size))
    }

    pub(super) fn run(self, lab: &mut dyn Backend, sink: &mut dyn Sink) -> Result {
        self.validate(lab.topology())?;
        let (value_bytes, mut offset) = (lab.topology().params.layout.value_bytes, 0);
        loop {
            let goes_on = self.follow && lab.states().is_ok();
            // Picked anew each time, for a learner may be wiped. Logs that agree have equal offsets.
            if let Some(log) = self.pick(lab)? {
                let (size, mut reader) = (log.size(), Reader::new(log.medium.clone(), LOG, offset));
                while reader.offset() < size {
                    let Some(entry) =
                        reader.next(Entry::parse).map_err(|error| log.error(error))?
                    else {
                        break;
                    };
                    let mut executed = |request: &[u8]| {
                        sink.take(Reply::Executed { instance: entry.instance, request })
                    };
                    match Batch::parse(entry.value) {
                        Some(mut batch) if entry.ran => batch.requests.try_for_each(executed)?,
                        None if !Batch::is_noop(entry.value, value_bytes) => executed(entry.value)?,
                        _ => {}
                    }
                }
                offset = reader.offset();
            }
            if !goes_on {
                return Ok(());
            }
            sink.flush()?;
            lab.sleep(FOLLOW_EVERY);
        }
    }
}

/// The proposers' batches, merged by when each began.
pub(super) fn history(lab: &mut dyn Backend, sink: &mut dyn Sink) -> Result {
    let (records, app) = (lab.records()?.histories, lab.topology().app);
    let mut histories: Vec<History> =
        records.iter().map(|(record, _)| History::new(record)).collect();
    let mut next = |at: usize| -> Result<_> {
        let (record, size) = &records[at];
        let batch = histories[at].take_next(*size).map_err(|error| record.error(error))?;
        Ok(batch.map(|batch| {
            let start = batch.operations().next().map(|first| first.start);
            ((start.unwrap_or_default(), at), batch)
        }))
    };
    let mut heads: BTreeMap<_, _> =
        (0..records.len()).filter_map(|at| next(at).transpose()).collect::<Result<_>>()?;
    let zero = heads.keys().next().map(|first| first.0).unwrap_or_default();
    while let Some(((_, at), batch)) = heads.pop_first() {
        let (proposer, client) = (records[at].0.node(), batch.client);
        for operation in batch.operations() {
            sink.take(Reply::Operation(&Recorded { app, proposer, client, operation, zero }))?;
        }
        heads.extend(next(at)?);
    }
    Ok(())
}

pub(crate) fn check(lab: &mut dyn Backend, progress: &ProgressBar) -> Result<Verdict> {
    crate::record::check::check(&lab.records()?, progress)
}
