//! A run over time, in a fixed number of buckets however many requests it had.

use std::fs::File;
use std::io::{BufRead, BufReader};

use hdrhistogram::Histogram;
use paxlab_hosts::internal::{Event as Recorded, HISTORY, Reader};

use crate::record::check::history::History;
use crate::record::events::{Event, Kind};
use crate::record::records::Records;
use crate::record::run::Run;
use crate::topology::Topology;

const MOST_BUCKETS: u64 = 240;
const SHORTEST_BUCKET_NS: u64 = 1_000_000;

/// Something that happened at one moment.
pub(super) struct Mark {
    /// Since the run began, as all times here.
    pub(super) at_ns: u64,
    /// `fault`, `leader`, `crash` or `violation`.
    pub(super) kind: &'static str,
    pub(super) text: String,
}

/// The requests that ended in one stretch of time.
#[derive(Clone)]
pub(super) struct Bucket {
    /// Of those that were acknowledged.
    pub(super) latency_ns: Histogram<u64>,
    pub(super) unknown: u64,
}

pub(super) struct Timeline {
    pub(super) start_ns: u64,
    pub(super) bucket_ns: u64,
    pub(super) buckets: Vec<Bucket>,
    /// All buckets together.
    pub(super) latency_ns: Histogram<u64>,
}

/// The least of 1, 2, 5, 10, 20 and so on that is at least `least`.
pub(super) fn round_up(least: u64) -> u64 {
    let mut steps = (0..19).flat_map(|power| [1, 2, 5].map(|step| step * 10_u64.pow(power)));
    steps.find(|step| *step >= least).unwrap_or(least)
}

/// Faults from the events, and leader changes from what the coordinators printed.
pub(super) fn marks(run: &Run, topology: &Topology, events: &[Event]) -> Vec<Mark> {
    let since_start = |at_ns: u64| at_ns.saturating_sub(run.manifest.started_ns);
    let mark = |event: &Event| {
        let kind = match event.kind {
            Kind::Fault => "fault",
            Kind::Crash => "crash",
            Kind::Violation => "violation",
            _ => return None,
        };
        Some(Mark { at_ns: since_start(event.at_ns), kind, text: event.text.clone() })
    };
    let mut marks: Vec<Mark> = events.iter().filter_map(mark).collect();
    for name in topology.members.coordinators.iter().map(|id| topology.name_of(*id)) {
        let Ok(output) = File::open(run.output(name)) else { continue };
        let election = |line: Vec<u8>| {
            let (at_ns, term) = str::from_utf8(&line).ok()?.split_once(" leads term ")?;
            let text = format!("{name} leads term {}", term.parse::<u32>().ok()?);
            Some(Mark { at_ns: since_start(at_ns.parse().ok()?), kind: "leader", text })
        };
        marks
            .extend(BufReader::new(output).split(b'\n').map_while(Result::ok).filter_map(election));
    }
    marks.sort_by_key(|mark| mark.at_ns);
    marks
}

/// When each history's requests began and ended. Damage ends a file, and the verdict tells of it.
fn moments(records: &Records) -> impl Iterator<Item = u64> {
    records.histories.iter().flat_map(|(record, _)| {
        let mut reader = Reader::new(record.medium.clone(), HISTORY, 0);
        std::iter::from_fn(move || {
            record.advance(&mut reader).ok()?.then_some(())?;
            match reader.parsed(Recorded::parse).ok()? {
                Recorded::Begin { starts, .. } => starts.first().map(|(_, start)| start.0),
                Recorded::Acknowledged { end, .. } | Recorded::Unknown { end, .. } => Some(end.0),
            }
        })
    })
}

impl Timeline {
    /// Gives nothing if no request was made.
    pub(super) fn read(records: &Records, started_ns: u64, marks: &[Mark]) -> Option<Timeline> {
        let widen = |(first, last): (u64, u64), at: u64| (first.min(at), last.max(at));
        let mut moments = moments(records).map(|at| at.saturating_sub(started_ns));
        let busy = moments.next().map(|first| moments.fold((first, first), widen))?;
        // The first election is left out: a lab may idle for hours before its first request.
        let boot = usize::from(marks.first().is_some_and(|mark| mark.kind == "leader"));
        // So is what came before the records that are left, or the lab would seem to have stalled.
        let since = if records.checkpoint.is_some() { busy.0 } else { 0 };
        let marks = marks[boot..].iter().map(|mark| mark.at_ns).filter(|at| *at >= since);
        let (first, last) = marks.fold(busy, widen);
        let bucket_ns = round_up(((last - first) / MOST_BUCKETS).max(SHORTEST_BUCKET_NS));
        let start_ns = first - first % bucket_ns;
        let mut all = Histogram::new(2).expect("two digits are within its range");
        let empty = Bucket { latency_ns: all.clone(), unknown: 0 };
        let mut buckets = vec![empty; ((last - start_ns) / bucket_ns + 1) as usize];
        for (record, size) in &records.histories {
            let mut history = History::browse(record);
            while let Ok(Some(batch)) = history.take_next(*size) {
                for operation in batch.operations() {
                    let end = operation.end.unwrap_or(operation.start);
                    let at = end.0.saturating_sub(started_ns).saturating_sub(start_ns) / bucket_ns;
                    let Some(bucket) = buckets.get_mut(at as usize) else { continue };
                    match operation.answer {
                        // It grows to fit, and refuses only a time of centuries.
                        Some(_) => {
                            _ = bucket.latency_ns.record(end.0.saturating_sub(operation.start.0))
                        }
                        None => bucket.unknown += 1,
                    }
                }
            }
        }
        buckets.iter().for_each(|bucket| _ = all.add(&bucket.latency_ns));
        Some(Timeline { start_ns, bucket_ns, buckets, latency_ns: all })
    }

    pub(super) fn span_ns(&self) -> u64 {
        self.bucket_ns.saturating_mul(self.buckets.len() as u64)
    }

    pub(super) fn per_second(&self, bucket: &Bucket) -> f64 {
        bucket.latency_ns.len() as f64 * 1e9 / self.bucket_ns as f64
    }
}
