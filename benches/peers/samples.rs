//! The measured figures, one for each round.

use std::collections::BTreeMap;

use serde::Serialize;

pub(crate) const PER_SECOND: &str = "requests/s";
pub(crate) const MEAN: &str = "mean µs";
pub(crate) const P50: &str = "p50 µs";
pub(crate) const P99: &str = "p99 µs";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Table {
    Saturation,
    Single,
    Rate,
    Concurrency,
    Simulator,
    Startup,
    Idle,
    Growth,
}

impl Table {
    pub(crate) fn title(self) -> &'static str {
        match self {
            Table::Saturation => "paxlab at saturation, with the default concurrency of `load`",
            Table::Single => "One request at a time",
            Table::Rate => "At a fixed rate, with latency from the intended send time",
            Table::Concurrency => "With a fixed number of requests outstanding",
            Table::Simulator => "Simulated chaos on failover",
            Table::Startup => "Start and stop",
            Table::Idle => "An idle lab, all its processes",
            Table::Growth => "After many requests, measured once",
        }
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Metric {
    pub(crate) name: &'static str,
    pub(crate) values: Vec<f64>,
}

impl Metric {
    /// The lowest, the median and the highest value.
    pub(crate) fn spread(&self) -> [f64; 3] {
        let mut sorted = self.values.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        [sorted[0], sorted[last / 2].midpoint(sorted[last.div_ceil(2)]), sorted[last]]
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Row {
    pub(crate) table: Table,
    pub(crate) subject: String,
    pub(crate) setting: String,
    pub(crate) metrics: Vec<Metric>,
}

impl Row {
    pub(crate) fn metric(&self, name: &str) -> Option<&Metric> {
        self.metrics.iter().find(|metric| metric.name == name)
    }

    pub(crate) fn median(&self, name: &str) -> Option<f64> {
        Some(self.metric(name)?.spread()[1])
    }
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Samples {
    pub(crate) rows: Vec<Row>,
    /// The reason, by subject.
    pub(crate) not_measured: BTreeMap<String, String>,
}

impl Samples {
    /// Adds one round's figures. A row has the same metrics in every round.
    pub(crate) fn add(
        &mut self,
        table: Table,
        subject: &str,
        setting: &str,
        figures: &[(&'static str, f64)],
    ) {
        let is_same =
            |row: &Row| row.table == table && row.subject == subject && row.setting == setting;
        let at = self.rows.iter().position(is_same).unwrap_or_else(|| {
            let metrics = figures.iter().map(|(name, _)| Metric { name, values: vec![] }).collect();
            self.rows.push(Row {
                table,
                subject: subject.into(),
                setting: setting.into(),
                metrics,
            });
            self.rows.len() - 1
        });
        for (metric, (_, value)) in self.rows[at].metrics.iter_mut().zip(figures) {
            metric.values.push(*value);
        }
    }

    /// A subject's rows of one table, in the order of measurement.
    pub(crate) fn of(&self, table: Table, subject: &str) -> Vec<&Row> {
        self.rows.iter().filter(|row| row.table == table && row.subject == subject).collect()
    }
}

/// The throughput and latencies of a run in which the benchmark timed each request itself.
pub(crate) fn summarize(mut micros: Vec<f64>, seconds: f64) -> Option<[(&'static str, f64); 4]> {
    micros.sort_by(f64::total_cmp);
    let count = micros.len() as f64;
    let quantile = |share: f64| micros.get((count * share) as usize).copied();
    Some([
        (PER_SECOND, count / seconds),
        (MEAN, micros.iter().sum::<f64>() / count),
        (P50, quantile(0.5)?),
        (P99, quantile(0.99)?),
    ])
}
