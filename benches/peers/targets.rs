//! The targets, held against the medians of this run.

use std::fmt;

use serde::Serialize;

use crate::chaos::SEEDS;
use crate::footprint::{CHECK_MEMORY, CHECK_TIME, CORE, MEMORY, NODE_MEMORY};
use crate::samples::{MEAN, PER_SECOND, Samples, Table};
use crate::startup::{BOTH, GRAPHS, START};

/// What "flat", "about linear" (for ten times the requests) and "levels off" are taken to mean.
const FLAT: Bound = Bound::AtMost(1.1);
const LINEAR: Bound = Bound::AtMost(15.0);
const LEVEL: Bound = Bound::AtLeast(0.75);

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (words, limit) = match *self {
            Bound::AtLeast(limit) => ("at least", limit),
            Bound::AtMost(limit) => ("at most", limit),
            Bound::Under(limit) => ("under", limit),
        };
        write!(f, "{words} {}", (limit * 1e3).round() / 1e3)
    }
}

#[derive(Serialize)]
pub(crate) struct Target {
    pub(crate) what: String,
    pub(crate) figure: Option<f64>,
    pub(crate) bound: Bound,
    pub(crate) verdict: &'static str,
}

fn ratio(above: Option<f64>, below: Option<f64>) -> Option<f64> {
    Some(above? / below?)
}

pub(crate) fn judge(samples: &Samples) -> Vec<Target> {
    use Bound::{AtLeast, AtMost, Under};
    let mut targets = Vec::new();
    let mut hold = |what: &str, figure: Option<f64>, bound| {
        let met = figure.map(|figure| match bound {
            AtLeast(limit) => figure >= limit,
            AtMost(limit) => figure <= limit,
            Under(limit) => figure < limit,
        });
        let verdict = met.map_or("not measured", |met| if met { "met" } else { "MISSED" });
        targets.push(Target { what: what.into(), figure, bound, verdict });
    };
    let median = |table, subject, row: usize, metric| {
        samples.of(table, subject).get(row).and_then(|row| row.median(metric))
    };
    let rates = |table, subject| {
        samples.of(table, subject).into_iter().filter_map(|row| row.median(PER_SECOND))
    };
    let saturated = |subject| median(Table::Saturation, subject, 0, PER_SECOND);
    let single = |subject| median(Table::Single, subject, 0, MEAN);

    let best = |subject| rates(Table::Concurrency, subject).reduce(f64::max);

    let libpaxos = best("libpaxos");
    for (subject, times) in [("fast", 80.0), ("fig2", 25.0), ("no-pack", 3.0)] {
        let what = format!("{subject} / libpaxos at its best, requests a second");
        hold(&what, ratio(saturated(subject), libpaxos), AtLeast(times));
    }
    for (subject, peer) in [("no-pack", "nopaxos-vr"), ("fig2", "nopaxos-vr"), ("kv", "redis")] {
        let what = format!("{subject} / {peer} at its best, requests a second");
        hold(&what, ratio(saturated(subject), best(peer)), AtLeast(1.0));
    }
    for (peer, times) in [("libpaxos", 0.35), ("echo", 2.0)] {
        let what = format!("kernel / {peer}, mean latency of one request at a time");
        hold(&what, ratio(single("kernel"), single(peer)), AtMost(times));
    }

    for (subject, peer) in [
        ("fast-alike", "nopaxos-fast"),
        ("fast-paxos", "nopaxos-fast"),
        ("spec-alike", "nopaxos-spec"),
        ("speculative", "nopaxos-spec"),
    ] {
        let what = format!("{subject} / {peer} at its best, requests a second");
        hold(&what, ratio(saturated(subject), best(peer)), AtLeast(5.0));
        let what = format!("{subject} / {peer}, mean latency of one request at a time");
        hold(&what, ratio(single(subject), single(peer)), AtMost(1.0));
    }

    for (peer, times) in [("bmv2", 5.0), ("built-in", 0.5)] {
        let what = format!("p4 / {peer}, requests a second");
        hold(&what, ratio(saturated("p4"), saturated(peer)), AtLeast(times));
    }

    for (subject, share) in [("kv-bounded", 0.8), ("kv-watched", 0.9)] {
        let what = format!("{subject} / kv, requests a second");
        hold(&what, ratio(saturated(subject), saturated("kv")), AtLeast(share));
    }
    hold(
        "durable / etcd-on-disk, each at its best, requests a second",
        ratio(best("durable"), best("etcd-on-disk")),
        AtLeast(10.0),
    );

    let seeds = |subject| median(Table::Simulator, subject, 0, SEEDS);
    for (subject, peer, times) in [("sim", "sim-baseline", 2.0), ("sim-all-cores", "sim", 1.6)] {
        hold(
            &format!("{subject} / {peer}, seeds a second"),
            ratio(seeds(subject), seeds(peer)),
            AtLeast(times),
        );
    }

    let against_mininet = |row, metric| {
        let time = |subject| median(Table::Startup, subject, row, metric);
        ratio(time("paxlab"), time("mininet"))
    };
    for (row, graph) in GRAPHS.iter().enumerate() {
        hold(&format!("up and down / Mininet, {graph}"), against_mininet(row, BOTH), AtMost(0.2));
    }
    hold("up / Mininet's start, fig2", against_mininet(0, START), AtMost(1.0 / 3.0));

    hold("idle fig2, % of a core", median(Table::Idle, "fig2", 0, CORE), Under(2.0));
    hold("idle fig2, PSS in MB", median(Table::Idle, "fig2", 0, MEMORY), Under(100.0));

    let after = |row, metric| median(Table::Growth, "fig2", row, metric);
    let growth = |metric| ratio(after(1, metric), after(0, metric));
    hold("node memory, 10 N / N requests", growth(NODE_MEMORY), FLAT);
    hold("check time, 10 N / N requests", growth(CHECK_TIME), LINEAR);
    let most = samples.of(Table::Growth, "fig2").pop().map_or("10 N requests", |row| &row.setting);
    hold(&format!("check of {most}, seconds"), after(1, CHECK_TIME), Under(30.0));
    hold(&format!("check of {most}, peak RSS in MB"), after(1, CHECK_MEMORY), Under(500.0));

    for subject in ["fig2", "kernel", "fast"] {
        let sweeps = [Table::Rate, Table::Concurrency];
        let overloaded = sweeps.iter().filter_map(|table| rates(*table, subject).next_back());
        let all = sweeps.iter().flat_map(|table| rates(*table, subject)).chain(saturated(subject));
        let kept = ratio(overloaded.reduce(f64::min), all.reduce(f64::max));
        hold(&format!("{subject} overloaded / at its best, requests a second"), kept, LEVEL);
    }
    targets
}
