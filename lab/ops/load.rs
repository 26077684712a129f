//! Sharing a workload among the proposers, and adding up what they report.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use hdrhistogram::Histogram;
use indicatif::{HumanBytes, ProgressBar};
use paxlab_hosts::SubmitError;
use paxlab_hosts::internal::{LoadSpec, LoadStats, Workload};
use paxlab_wire::internal::{BATCH_OVERHEAD, NodeId, Time};
use serde::Serialize;

use super::diagnose;
use super::kv::require_store;
use super::submit::{Sending, check_size};
use crate::backend::{Backend, Progress, receive};
use crate::base::error::{Exit, Result, bad_input};
use crate::base::show::count;
use crate::topology::{App, Topology};

/// By default each proposer keeps enough requests waiting for this many bytes of values, within
/// these numbers of values. The larger is two full bundles of the usual values, and only for a lab
/// that bundles.
const BYTES_IN_FLIGHT: usize = 128 << 10;
const VALUES_IN_FLIGHT: [usize; 2] = [32, 126];
const MAX_WAITING_BYTES: u64 = 2 << 30;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Length {
    Count(u64),
    Timed(Duration),
}

/// How many of its requests a load must get answered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Demand {
    Nothing,
    Any,
    All,
}

/// Where a setting is `None`, the topology decides it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Load {
    pub(crate) length: Length,
    /// How many requests may wait at once, in all.
    pub(crate) concurrency: Option<u64>,
    pub(crate) size: Option<usize>,
    /// Requests a second, in all.
    pub(crate) rate: Option<f64>,
    pub(crate) workload: Option<Workload>,
    pub(crate) pack: bool,
    pub(crate) demand: Demand,
    pub(crate) sending: Sending,
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Latency {
    pub(crate) p50: f64,
    pub(crate) p99: f64,
    pub(crate) max: f64,
    pub(crate) mean: f64,
}

#[derive(Serialize)]
pub(crate) struct LoadReport {
    pub(crate) acknowledged: u64,
    pub(crate) unknown: u64,
    pub(crate) per_second: f64,
    pub(crate) latency_us: Latency,
    pub(crate) longest_stall_ms: f64,
    pub(crate) seconds: f64,
}

/// A load that the proposers have been given.
pub(crate) struct Running {
    load: Load,
    reports: Receiver<Progress>,
    busy: BTreeSet<NodeId>,
    started: Time,
    /// The latest figures from each start of each proposer.
    shares: BTreeMap<(NodeId, u32), LoadStats>,
    /// The room on the disk, and about how much of it a request takes, until that is warned of.
    disk: Option<(u64, u64)>,
}

impl Load {
    pub(crate) fn new(length: Length) -> Load {
        Load {
            length,
            concurrency: None,
            size: None,
            rate: None,
            workload: None,
            pack: true,
            demand: Demand::Any,
            sending: Sending::default(),
        }
    }

    /// How long a timed load goes on; zero for a counted one.
    pub(crate) fn duration(&self) -> Duration {
        if let Length::Timed(duration) = self.length { duration } else { Duration::ZERO }
    }

    /// The whole load as if one proposer ran it, but with one proposer's default concurrency.
    pub(super) fn spec(&self, topology: &Topology) -> Result<LoadSpec> {
        self.sending.candidates(topology)?;
        let is_kv = self.workload.map_or(topology.app == App::Kv, |kind| kind == Workload::Kv);
        if is_kv {
            require_store(topology)?;
        }
        let (count, duration) = match self.length {
            Length::Count(count) => (count, Duration::MAX),
            Length::Timed(duration) => (u64::MAX, duration),
        };
        if self.rate.is_some_and(|rate| !(rate > 0.0 && rate.is_finite())) || duration.is_zero() {
            return Err(bad_input("--rate and --duration must be more than 0"));
        }
        if count == 0 {
            return Err(bad_input("a load takes at least one request"));
        }
        let room = topology.params.layout.value_bytes.saturating_sub(BATCH_OVERHEAD);
        let mut spec = LoadSpec {
            workload: if is_kv { Workload::Kv } else { Workload::Values },
            count,
            duration,
            concurrency: 0,
            size: self.size.unwrap_or(room.min(if is_kv { 8 } else { 64 })),
            rate: self.rate,
            timeout: self.sending.timeout,
            pack: self.pack,
            give_up: matches!(self.length, Length::Count(_)),
        };
        check_size(topology, spec.longest())?;
        let per_value = if self.pack { (room + 2) / (spec.longest() + 2) } else { 1 };
        let [fewest, most] = VALUES_IN_FLIGHT;
        // Beyond a proposer's share of the window, more would only wait, and could time out.
        let share = topology.params.window_share(topology.members.proposers.len());
        let most = if topology.params.bundles { share.clamp(fewest, most) } else { fewest };
        let values = (BYTES_IN_FLIGHT / (room + BATCH_OVERHEAD)).clamp(fewest, most);
        spec.concurrency = self.concurrency.unwrap_or((values * per_value) as u64);
        if spec.concurrency * (2 * spec.longest() as u64 + 64) > MAX_WAITING_BYTES {
            return Err(bad_input(
                "that many waiting requests would pass the limit of 2 GiB; lower --concurrency",
            ));
        }
        Ok(spec)
    }

    pub(crate) fn begin(self, lab: &mut dyn Backend) -> Result<Running> {
        let (whole, mut proposers) = (self.spec(lab.topology())?, self.sending.running(lab)?);
        proposers.truncate(
            self.concurrency.unwrap_or(u64::MAX).min(whole.count).try_into().unwrap_or(usize::MAX),
        );
        let ((sender, reports), shares, started) =
            (mpsc::channel(), proposers.len() as u64, lab.now());
        for (proposer, turn) in proposers.iter().zip(0..) {
            let share = |total: u64| total / shares + u64::from(turn < total % shares);
            let spec = LoadSpec {
                count: share(whole.count),
                concurrency: self.concurrency.map_or(whole.concurrency, share),
                rate: whole.rate.map(|rate| rate / shares as f64),
                ..whole.clone()
            };
            lab.load(*proposer, spec, sender.clone());
        }
        let busy = proposers.into_iter().collect();
        let copies = lab.topology().members.learners.len() + 1;
        let recorded = whole.longest() + if self.pack { 2 } else { 2 * BATCH_OVERHEAD };
        let disk = lab.room().map(|room| (room, (copies * recorded) as u64));
        Ok(Running { load: self, reports, busy, started, shares: BTreeMap::new(), disk })
    }
}

impl Running {
    /// Waits for the end. Returns the figures, and whether the load did what it was asked to.
    pub(crate) fn finish(
        mut self,
        lab: &mut dyn Backend,
        bar: &ProgressBar,
        warn: &mut dyn FnMut(&str),
    ) -> (LoadReport, Result) {
        self.follow(lab, bar, warn);
        let report = self.report(lab.now());
        let verdict = self.judge(lab, &report);
        (report, verdict)
    }

    fn sum(&self, figure: fn(&LoadStats) -> u64) -> u64 {
        self.shares.values().map(figure).sum()
    }

    /// Whether no proposer died, or was paused to the end.
    fn is_whole(&self) -> bool {
        self.shares.values().all(|stats| stats.finished)
    }

    /// A warning, as soon as it is plain that the records will not fit on the disk.
    fn overflow(&mut self, now: Time) -> Option<String> {
        let so_far = self.sum(|stats| stats.acknowledged) as f64;
        let elapsed = now.since(self.started).max(Duration::from_millis(100));
        let requests = match self.load.length {
            Length::Count(count) => count as f64,
            Length::Timed(duration) => {
                self.load.rate.unwrap_or(so_far / elapsed.as_secs_f64()) * duration.as_secs_f64()
            }
        };
        let (room, each) =
            self.disk.take_if(|(room, each)| requests * *each as f64 > *room as f64)?;
        Some(format!(
            "this load would fill the disk: it records about {}, and there is room for {}; bound the records in the topology, as in `records: {{ keep: 1GiB }}`",
            HumanBytes((requests * each as f64) as u64),
            HumanBytes(room)
        ))
    }

    /// Collects reports until every proposer is done, or all are silent and the time is over.
    fn follow(&mut self, lab: &mut dyn Backend, bar: &ProgressBar, warn: &mut dyn FnMut(&str)) {
        let (length, end) = (self.load.length, self.started + self.load.duration());
        bar.set_length(match length {
            Length::Count(count) => count,
            Length::Timed(duration) => duration.as_millis() as u64,
        });
        while !self.busy.is_empty() {
            self.overflow(lab.now()).inspect(|warning| warn(warning));
            let until = lab.now().max(end) + self.load.sending.timeout + Duration::from_secs(2);
            let Some(progress) = receive(lab, &self.reports, until) else { break };
            self.shares.insert((progress.proposer, progress.stint), progress.stats);
            if progress.last {
                self.busy.remove(&progress.proposer);
            }
            let acknowledged = self.sum(|stats| stats.acknowledged);
            bar.set_position(match length {
                Length::Count(_) => acknowledged,
                Length::Timed(_) => lab.now().since(self.started).as_millis() as u64,
            });
            bar.set_message(format!("{} acknowledged", count(acknowledged)));
        }
    }

    fn report(&self, now: Time) -> LoadReport {
        let all = || self.shares.values();
        let acknowledged = self.sum(|stats| stats.acknowledged);
        let elapsed = all().map(|stats| stats.elapsed).max().filter(|_| self.is_whole());
        let elapsed = elapsed.unwrap_or(now.since(self.started));
        let seconds = elapsed.max(self.load.duration()).as_secs_f64();
        let per_second =
            if seconds > 0.0 { (acknowledged as f64 / seconds * 10.0).round() / 10.0 } else { 0.0 };
        let stall = all().map(|stats| stats.longest_stall).max().unwrap_or_default();
        let mut latencies: Histogram<u64> =
            Histogram::new(3).expect("three digits are a valid precision");
        all()
            .flat_map(|stats| &stats.latencies)
            .for_each(|(nanos, times)| _ = latencies.record_n(*nanos, *times));
        let micros = |nanos: f64| (nanos / 100.0).round() / 10.0;
        let [p50, p99, max] =
            [0.5, 0.99, 1.0].map(|quantile| micros(latencies.value_at_quantile(quantile) as f64));
        LoadReport {
            acknowledged,
            unknown: self.sum(|stats| stats.submitted) - acknowledged,
            per_second,
            latency_us: Latency { p50, p99, max, mean: micros(latencies.mean()) },
            longest_stall_ms: stall.as_micros() as f64 / 1e3,
            seconds,
        }
    }

    fn judge(&self, lab: &mut dyn Backend, report: &LoadReport) -> Result {
        let mut errors = self.shares.values().filter_map(|stats| stats.error.clone());
        if let Some(error) = errors.find(|error| *error != SubmitError::Timeout) {
            return Err(error.into());
        }
        if !self.is_whole() && lab.states().is_err() {
            return Err(Exit::NoDecision.because("the lab ended before the workload did"));
        }
        let (submitted, strict) =
            (report.acknowledged + report.unknown, self.load.demand == Demand::All);
        let shortfall = match self.load.length {
            _ if self.load.demand == Demand::Nothing => return Ok(()),
            _ if report.acknowledged == 0 => "the workload acknowledged nothing".into(),
            Length::Count(wanted) if submitted < wanted => format!(
                "the workload stopped after {} requests: a proposer died or got no answer",
                count(submitted)
            ),
            _ if strict && report.unknown > 0 => {
                format!("{} went unacknowledged", count(report.unknown))
            }
            _ if strict && !self.is_whole() => {
                "a proposer died, or was still paused at the end".into()
            }
            _ => return Ok(()),
        };
        let proposers = self.load.sending.candidates(lab.topology())?;
        Err(diagnose(lab, shortfall, &proposers, self.load.sending.timeout))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::source::Source;

    #[test]
    fn the_default_concurrency_fills_bundles_but_not_a_long_queue() {
        let values = |name: &str, window: u64| {
            let mut topology = Source::shipped(name).unwrap().load().unwrap();
            topology.params.window = window;
            Load { pack: false, ..Load::new(Length::Count(1)) }.spec(&topology).unwrap().concurrency
        };
        assert_eq!([values("fig2", 4096), values("fig2", 64), values("fast", 4096)], [126, 32, 32]);
    }
}
