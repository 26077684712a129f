//! Reading what a run recorded, while it lasts or afterwards.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use indicatif::ProgressBar;
use paxlab_hosts::internal::{Entry, Line};
use paxlab_wire::internal::{Batch, ClientId, Instance, Time};

use super::{Reply, Sink};
use crate::backend::Backend;
use crate::base::error::Result;
use crate::record::check::history::{History, Operation};
use crate::record::check::verdict::Verdict;
use crate::record::file::{Record, loss};
use crate::record::records::THINNED;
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

    /// The largest first. The others may reach further, if they skip to a snapshot.
    fn pick(&self, lab: &mut dyn Backend) -> Result<Vec<Record>> {
        let mut logs = lab.records()?.logs;
        logs.retain(|log| {
            loss(&log.name).is_none()
                && self.learner.as_deref().is_none_or(|name| log.node() == name)
        });
        logs.sort_by_key(|log| std::cmp::Reverse(log.size));
        Ok(logs)
    }

    pub(super) fn run(self, lab: &mut dyn Backend, sink: &mut dyn Sink) -> Result {
        self.validate(lab.topology())?;
        let value_bytes = lab.topology().params.layout.value_bytes;
        let (mut printer, mut places) =
            (Printer { sink, value_bytes, last: Instance(0) }, BTreeMap::new());
        loop {
            let goes_on = self.follow && lab.states().is_ok();
            for log in self.pick(lab)? {
                printer.print(&log, places.entry(log.name.clone()).or_default())?;
            }
            if !goes_on {
                return Ok(());
            }
            printer.sink.flush()?;
            lab.sleep(FOLLOW_EVERY);
        }
    }
}

/// The last line that was read of a log: its offsets, and its instance.
#[derive(Default)]
struct Place(Range<u64>, Instance);

struct Printer<'a> {
    sink: &'a mut dyn Sink,
    value_bytes: usize,
    last: Instance,
}

impl Printer<'_> {
    /// Prints what `log` has after the last instance.
    fn print(&mut self, log: &Record, place: &mut Place) -> Result {
        // Its learner may have been wiped since.
        let again = log.log_reader(place.0.start).next(|body| Some(Line::parse(body)?.instance()));
        let head = log.head();
        let mut offset = match again {
            Ok(Some(instance)) if instance == place.1 => place.0.end,
            _ if head.stamp.instance <= self.last => head.resume,
            _ => 0,
        };
        log.lines(offset, |line, end| {
            *place = Place(std::mem::replace(&mut offset, end)..end, line.instance());
            let before = if let Line::Entry(entry) = line {
                entry.instance.previous()
            } else {
                line.instance()
            };
            if before > self.last {
                let why = if log.is_whole() {
                    "it skips to a peer's snapshot"
                } else {
                    "records.keep has freed them, or a snapshot stands for them"
                };
                let gone = format!(
                    "instances {} to {before} are not in {}: {why}",
                    self.last.next(),
                    log.name
                );
                self.sink.take(Reply::Warning(&gone))?;
            }
            if let Line::Entry(entry) = line
                && entry.instance > self.last
            {
                self.entry(entry)?;
            }
            self.last = self.last.max(line.instance());
            Ok(())
        })
    }

    fn entry(&mut self, Entry { instance, ran, value, .. }: Entry<'_>) -> Result {
        let mut executed = |request: &[u8]| self.sink.take(Reply::Executed { instance, request });
        match Batch::parse(value) {
            Some(mut batch) if ran => batch.requests.try_for_each(executed),
            None if !Batch::is_noop(value, self.value_bytes) => executed(value),
            _ => Ok(()),
        }
    }
}

/// The proposers' batches, merged by when each began.
pub(super) fn history(lab: &mut dyn Backend, sink: &mut dyn Sink) -> Result {
    let (records, app) = (lab.records()?, lab.topology().app);
    if records.checkpoint.is_some() {
        sink.take(Reply::Warning(THINNED))?;
    }
    if records.clocks.values().any(|clock| *clock > 0) {
        sink.take(Reply::Warning(
            "these histories were timed by different clocks, so not all times can be compared",
        ))?;
    }
    let records = records.histories;
    let mut histories: Vec<History> =
        records.iter().map(|(record, _)| History::browse(record)).collect();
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
