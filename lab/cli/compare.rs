//! `compare`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};
use indicatif::HumanBytes;
use serde_json::json;

use super::files::{create_file, write_file};
use super::step::reading;
use super::{Output, load};
use crate::base::error::Result;
use crate::base::show::{self, count, counted};
use crate::observe::report::sweep::{Chart, Plot};
use crate::ops::load::{Length, Load};
use crate::scenario::compare::sweep::Sweep;
use crate::scenario::compare::{Comparison, Row};

pub(super) const EXAMPLES: &str = "Examples:
  paxlab compare fig2 fast-paxos netpaxos speculative disk-paxos --concurrency 1
  paxlab compare failover fast-paxos --sim --rate 5000 --fault 'sleep 300ms' --fault 'kill leader'
  paxlab compare fast-paxos fast-unordered --sim --rate 2000 --sweep jitter=0,100us,1ms -o jitter.html";

#[derive(Debug, Args)]
#[command(mut_group("length", |group| group.required(false)))]
pub(crate) struct Compare {
    /// Topology files, or names of shipped ones
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Run in the simulator, whose links carry one frame in 30 µs and whose nodes take no time
    #[arg(long)]
    sim: bool,
    /// How often to measure each. The figures are medians
    #[arg(long, value_name = "N", default_value = "3", value_parser = value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The seed of the first simulated round
    #[arg(long, value_name = "S", default_value = "1", requires = "sim")]
    seed: u64,
    /// A fault as a scenario spells it, or a `sleep`. Those before the first sleep come before the load
    #[arg(long = "fault", value_name = "LINE")]
    faults: Vec<String>,
    /// Try each of these values: of a {KEY} in a fault, of rate, concurrency or size, of an
    /// impairment on every link, or of a key of `paxos`
    #[arg(long, value_name = "KEY=A,B,...")]
    sweep: Option<Sweep>,
    /// Plot the sweep as an HTML page
    #[arg(short, long, value_name = "FILE", requires = "sweep")]
    output: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Workload, for 1s unless told otherwise")]
    load: load::Load,
}

fn table(rows: &[Row], key: Option<&str>) -> Result<String> {
    let cell = |text: Option<String>| text.unwrap_or("-".into());
    let whole = |figure: Option<f64>| cell(figure.map(|it| count(it.round() as u64)));
    let line = |row: &Row| {
        let cells = [
            row.protocol.to_string(),
            cell(row.message_delays.map(|it| it.to_string())),
            cell(row.hops.map(|it| it.to_string())),
            cell(row.frames_per_decision.map(|it| format!("{it:.1}"))),
            whole(row.latency_us.map(|it| it.p50)),
            whole(row.latency_us.map(|it| it.p99)),
            whole(row.per_second),
            cell(row.slow_share.map(|it| format!("{:.1}%", it * 100.0))),
            HumanBytes(row.register_bytes as u64).to_string(),
            if row.ok { "ok" } else { "FAILED" }.into(),
        ];
        let label = [Some(&row.name), row.value.as_ref()].into_iter().flatten();
        Vec::from_iter(label.map(|it| show::message(it)).chain(cells)).join("\t")
    };
    let heading = format!(
        "NAME\t{}PROTOCOL\tDELAYS\tHOPS\tFRAMES\tP50 µs\tP99 µs\tPER SECOND\tSLOW\tREGISTERS\tRESULT",
        key.map_or(String::new(), |key| key.to_uppercase() + "\t")
    );
    let mut text = Vec::new();
    show::table(&mut text, &Vec::from_iter([heading].into_iter().chain(rows.iter().map(line))))?;
    Ok(String::from_utf8_lossy(&text).into())
}

/// `groups` has the rows of each topology.
fn charts(groups: &[&[Row]]) -> Vec<Chart> {
    let chart = |title, figure: fn(&Row) -> Option<f64>| {
        let series = groups.iter().map(|rows| rows.iter().map(figure).collect()).collect();
        Chart { title, series }
    };
    vec![
        chart("Fast decisions in percent", |row| Some(100.0 - row.slow_share? * 100.0)),
        chart("Median latency in µs", |row| Some(row.latency_us?.p50)),
        chart("Requests a second", |row| row.per_second),
        chart("Frames for each decision", |row| row.frames_per_decision),
    ]
}

impl Compare {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let Compare { files, sim, rounds, seed, faults, sweep, output, .. } = self;
        let mut load = Load::from(self.load.clone());
        if !self.load.has_length() {
            load.length = Length::Timed(Duration::from_secs(1));
        }
        let comparison =
            Comparison { files, load, faults, sweep, rounds, seed, reading: reading(sim) };
        // Before the work, so that none is lost for a page that cannot be written.
        output
            .iter()
            .filter(|path| !path.is_file())
            .try_for_each(|path| create_file(path).map(drop))?;
        let rows = comparison.run(&show::progress(1, out.progress))?;
        let key = comparison.sweep.as_ref().map(|sweep| sweep.key.as_str());
        let (table, place) = (table(&rows, key)?, if sim { "the simulator" } else { "real labs" });
        let about = format!("medians of {} in {place}", counted(rounds.into(), "round"));
        let errors = rows.iter().filter_map(|row| Some(row.error.clone()?.within(&row.name)));
        let errors = Vec::from_iter(errors);
        let mut text = format!("{table}\n{about}");
        if let Some((path, key)) = output.as_ref().zip(key) {
            let groups = Vec::from_iter(rows.chunks(rows.len() / comparison.files.len()));
            let plot = Plot {
                key,
                values: groups[0].iter().filter_map(|row| row.value.as_deref()).collect(),
                names: groups.iter().map(|rows| rows[0].name.as_str()).collect(),
                charts: charts(&groups),
                about: &about,
                failures: errors.iter().map(|error| error.message.as_str()).collect(),
                table: &table,
            };
            write_file(path, &plot.page())?;
            text += &show::message(&format!("\nwrote {}", path.display()));
        }
        let json = json!({"ok": errors.is_empty(), "rounds": rounds, "sweep": key, "rows": rows});
        out.print(&json, text)?;
        errors.into_iter().min_by_key(|error| error.exit as u8).map_or(Ok(()), Err)
    }
}
