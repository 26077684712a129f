//! `load`: shares a workload among the proposers, and adds up what they report.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use clap::{ArgGroup, Args, ValueEnum, value_parser};
use hdrhistogram::Histogram;
use paxlab_hosts::SubmitError;
use paxlab_hosts::internal::{LoadSpec, LoadStats, Workload};
use paxlab_wire::internal::{BATCH_OVERHEAD, NodeId, Time};
use serde_json::json;

use super::kv::require_store;
use super::submit::{Sending, check_size, diagnose};
use super::{Finish, Output, conclude};
use crate::backend::{Backend, Progress, receive};
use crate::base::error::{Exit, Result, bad_input};
use crate::base::input::scalar::Span;
use crate::base::show::{self, count};
use crate::topology::{App, Topology};

/// By default each proposer keeps this many values' worth of requests waiting.
const VALUES_IN_FLIGHT: u64 = 32;
const MAX_WAITING_BYTES: u64 = 2 << 30;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Kind {
    /// Distinct printable values
    Values,
    /// Puts, gets and compare-and-swaps on 16 keys
    Kv,
}

/// Run a recorded workload inside the proposers, and print its throughput and latency
#[derive(Clone, Debug, Args)]
#[command(group = ArgGroup::new("length").required(true))]
#[command(
    after_help = "Examples:\n  paxlab load --count 200000\n  paxlab load --duration 5s --rate 10000\n  paxlab load --duration 2s --concurrency 1"
)]
pub(crate) struct Load {
    /// Submit this many requests
    #[arg(long, group = "length", value_name = "N", value_parser = value_parser!(u64).range(1..u64::MAX))]
    count: Option<u64>,
    /// Submit for this long
    #[arg(long, group = "length")]
    pub(crate) duration: Option<Span>,
    /// How many requests may wait at once, in all [default: enough to fill 32 values a proposer]
    #[arg(long, value_name = "C", value_parser = value_parser!(u64).range(1..=10_000_000))]
    concurrency: Option<u64>,
    /// Bytes in each value [default: 64, or 8 for kv, or else the most that fits]
    #[arg(long, value_name = "B")]
    size: Option<usize>,
    /// Requests a second, in all. Latency then counts from when each should have been sent
    #[arg(long, value_name = "R")]
    rate: Option<f64>,
    /// What to submit [default: kv in a lab with `app: kv`, else values]
    #[arg(long)]
    workload: Option<Kind>,
    /// Give each request an instance of its own
    #[arg(long)]
    no_pack: bool,
    /// Exit 3 if any request goes unacknowledged, not only if all do
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    sending: Sending,
}

impl Load {
    /// The whole load as if one proposer ran it, but with one proposer's default concurrency.
    pub(super) fn spec(&self, topology: &Topology) -> Result<LoadSpec> {
        self.sending.candidates(topology)?;
        let is_kv = self.workload.map_or(topology.app == App::Kv, |kind| kind == Kind::Kv);
        if is_kv {
            require_store(topology)?;
        }
        if self.rate.is_some_and(|rate| !(rate > 0.0 && rate.is_finite()))
            || self.duration.is_some_and(|span| span.0.is_zero())
        {
            return Err(bad_input("--rate and --duration must be more than 0"));
        }
        let room = topology.params.layout.value_bytes.saturating_sub(BATCH_OVERHEAD);
        let mut spec = LoadSpec {
            workload: if is_kv { Workload::Kv } else { Workload::Values },
            count: self.count.unwrap_or(u64::MAX),
            duration: self.duration.map_or(Duration::MAX, |span| span.0),
            concurrency: 0,
            size: self.size.unwrap_or(room.min(if is_kv { 8 } else { 64 })),
            rate: self.rate,
            timeout: self.sending.timeout.0,
            pack: !self.no_pack,
            give_up: self.count.is_some(),
        };
        check_size(topology, spec.longest())?;
        let per_value = if self.no_pack { 1 } else { (room + 2) / (spec.longest() + 2) };
        spec.concurrency = self.concurrency.unwrap_or(VALUES_IN_FLIGHT * per_value as u64);
        if spec.concurrency * (2 * spec.longest() as u64 + 64) > MAX_WAITING_BYTES {
            return Err(bad_input(
                "that many waiting requests would pass the limit of 2 GiB; lower --concurrency",
            ));
        }
        Ok(spec)
    }

    pub(super) fn begin(self, lab: &mut dyn Backend) -> Result<Finish> {
        let (whole, mut proposers) = (self.spec(lab.topology())?, self.sending.running(lab)?);
        proposers.truncate(
            self.concurrency.unwrap_or(u64::MAX).min(whole.count).try_into().unwrap_or(usize::MAX),
        );
        let ((sender, reports), shares, started) =
            (mpsc::channel(), proposers.len() as u64, lab.now());
        for (proposer, turn) in proposers.iter().zip(0..) {
            let share = |total: u64| total / shares + u64::from(turn < total % shares);
            let (count, concurrency) =
                (share(whole.count), self.concurrency.map_or(whole.concurrency, share));
            let spec = LoadSpec {
                count,
                concurrency,
                rate: whole.rate.map(|rate| rate / shares as f64),
                ..whole.clone()
            };
            lab.load(*proposer, spec, sender.clone());
        }
        Ok(Box::new(move |lab, out| {
            let stints =
                self.follow(lab, &reports, proposers.into_iter().collect(), started, out.progress);
            self.report(lab, out, &stints, started)
        }))
    }

    /// Collects reports until every proposer is done, or all are silent and the time is over.
    fn follow(
        &self,
        lab: &mut dyn Backend,
        reports: &Receiver<Progress>,
        mut busy: BTreeSet<NodeId>,
        started: Time,
        show_progress: bool,
    ) -> BTreeMap<(NodeId, u32), LoadStats> {
        let duration = self.duration.unwrap_or_default().0;
        let bar = show::progress(self.count.unwrap_or(duration.as_millis() as u64), show_progress);
        let mut stints: BTreeMap<(NodeId, u32), LoadStats> = BTreeMap::new();
        while !busy.is_empty() {
            let until =
                lab.now().max(started + duration) + self.sending.timeout.0 + Duration::from_secs(2);
            let Some(Progress { proposer, stint, stats, last }) = receive(lab, reports, until)
            else {
                break;
            };
            stints.insert((proposer, stint), stats);
            if last {
                busy.remove(&proposer);
            }
            let acknowledged: u64 = stints.values().map(|stats| stats.acknowledged).sum();
            bar.set_position(
                self.count.map_or(lab.now().since(started).as_millis() as u64, |_| acknowledged),
            );
            bar.set_message(format!("{} acknowledged", count(acknowledged)));
        }
        stints
    }

    fn report(
        &self,
        lab: &mut dyn Backend,
        out: &mut Output<'_>,
        stints: &BTreeMap<(NodeId, u32), LoadStats>,
        started: Time,
    ) -> Result {
        let all = || stints.values();
        let acknowledged: u64 = all().map(|stats| stats.acknowledged).sum();
        let submitted: u64 = all().map(|stats| stats.submitted).sum();
        let unknown = submitted - acknowledged;
        let whole = all().all(|stats| stats.finished);
        let elapsed = all()
            .map(|stats| stats.elapsed)
            .max()
            .filter(|_| whole)
            .unwrap_or(lab.now().since(started));
        let seconds = elapsed.max(self.duration.unwrap_or_default().0).as_secs_f64();
        let per_second =
            if seconds > 0.0 { (acknowledged as f64 / seconds * 10.0).round() / 10.0 } else { 0.0 };
        let stall_ms = all().map(|stats| stats.longest_stall).max().unwrap_or_default().as_micros()
            as f64
            / 1e3;
        let mut latencies: Histogram<u64> =
            Histogram::new(3).expect("three digits are a valid precision");
        all()
            .flat_map(|stats| &stats.latencies)
            .for_each(|(nanos, times)| _ = latencies.record_n(*nanos, *times));
        let micros = |nanos: f64| (nanos / 100.0).round() / 10.0;
        let [p50, p99, max] =
            [0.5, 0.99, 1.0].map(|quantile| micros(latencies.value_at_quantile(quantile) as f64));
        let json = json!({
            "acknowledged": acknowledged, "unknown": unknown, "per_second": per_second,
            "latency_us": {"p50": p50, "p99": p99, "max": max, "mean": micros(latencies.mean())},
            "longest_stall_ms": stall_ms, "seconds": seconds,
        });
        let text = format!(
            "{} acknowledged, {} unknown in {seconds:.2} s: {} a second\nlatency p50 {p50} µs, p99 {p99} µs, max {max} µs; longest stall {stall_ms:.1} ms",
            count(acknowledged),
            count(unknown),
            count(per_second as u64),
        );
        let verdict = match all()
            .filter_map(|stats| stats.error.clone())
            .find(|error| *error != SubmitError::Timeout)
        {
            Some(error) => Err(error.into()),
            None if !whole && lab.states().is_err() => {
                Err(Exit::NoDecision.because("the lab ended before the workload did"))
            }
            None if acknowledged == 0 => Err(diagnose(lab, "the workload acknowledged nothing")),
            None if self.count.is_some_and(|wanted| submitted < wanted) => Err(diagnose(
                lab,
                format_args!(
                    "the workload stopped after {} requests: a proposer died or got no answer",
                    count(submitted)
                ),
            )),
            None if self.strict && unknown > 0 => {
                Err(diagnose(lab, format_args!("{} went unacknowledged", count(unknown))))
            }
            None if self.strict && !whole => {
                Err(diagnose(lab, "a proposer died, or was still paused at the end"))
            }
            None => Ok(()),
        };
        conclude(out.print(&json, text), verdict)
    }
}
