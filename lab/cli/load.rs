//! `load`.

use clap::{ArgGroup, Args, ValueEnum, value_parser};
use paxlab_hosts::internal::Workload;

use super::submit::Sending;
use crate::base::input::scalar::Span;
use crate::ops::load::{self, Demand, Length};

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
    duration: Option<Span>,
    /// How many requests may wait at once, in all [default: enough to fill 32 to 126 values a proposer]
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
    /// Exit 0 even if all do
    #[arg(long, conflicts_with = "strict")]
    best_effort: bool,
    #[command(flatten)]
    sending: Sending,
}

impl Load {
    pub(super) fn has_length(&self) -> bool {
        self.count.is_some() || self.duration.is_some()
    }
}

impl From<Load> for load::Load {
    fn from(load: Load) -> load::Load {
        let timed = Length::Timed(load.duration.unwrap_or_default().0);
        load::Load {
            length: load.count.map_or(timed, Length::Count),
            concurrency: load.concurrency,
            size: load.size,
            rate: load.rate,
            workload: load.workload.map(|kind| match kind {
                Kind::Values => Workload::Values,
                Kind::Kv => Workload::Kv,
            }),
            pack: !load.no_pack,
            demand: match (load.strict, load.best_effort) {
                (true, _) => Demand::All,
                (_, true) => Demand::Nothing,
                _ => Demand::Any,
            },
            sending: load.sending.into(),
        }
    }
}
