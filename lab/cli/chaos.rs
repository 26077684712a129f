//! `chaos`.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread::available_parallelism;
use std::time::Instant;

use clap::{Args, value_parser};
use paxlab_nic::internal::during;
use serde_json::{Value, json};

use super::{Output, conclude, evidence};
use crate::base::error::{Exit, Result};
use crate::base::home::{home, make_folder};
use crate::base::input::scalar::Span;
use crate::base::show::{self, count, counted};
use crate::scenario::chaos::spread::{Shard, in_order};
use crate::scenario::chaos::{Campaign, Failure, Options, Totals};
use crate::topology::source::Source;
use crate::topology::{Datapath, Target};

/// Inject generated faults under load, demand progress after them and during others, and check
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab chaos failover --duration 10s\n  paxlab chaos five --sim --runs 1000 --vary\n  paxlab chaos --sim --random-topology --runs 100\n  paxlab chaos kv --sim --runs 100000 --shard 3/8"
)]
pub(crate) struct Chaos {
    /// A topology file, or the name of a shipped one
    #[arg(required_unless_present = "random_topology")]
    file: Option<PathBuf>,
    /// Let each seed draw its own network: a fabric, a ring, a chain or sites
    #[arg(long, conflicts_with = "file")]
    random_topology: bool,
    /// The first run's seed; each further run adds 1 [default: random, or 1 with --shard]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    /// How many runs
    #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u64).range(1..))]
    runs: u64,
    /// Simulate this many seeds at once, with the same results [default: one for each core]
    #[arg(long, short, value_name = "N", requires = "sim", value_parser = value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// Run only the I-th of N shares of the runs, from 1
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// How long the faults of each run go on [default: 10s, or 2s of virtual time with --sim; more on long links]
    #[arg(long)]
    duration: Option<Span>,
    /// Run in the simulator, and shrink a schedule that fails
    #[arg(long)]
    sim: bool,
    /// Let each seed also pick the window, the header widths, the value size and the `records` settings
    #[arg(long)]
    vary: bool,
    /// Use this datapath, whatever the file says
    #[arg(long, conflicts_with = "sim")]
    datapath: Option<Datapath>,
    /// Run the P4 programs on this, whatever the file says
    #[arg(long, conflicts_with = "random_topology")]
    target: Option<Target>,
    /// Go on after a run fails
    #[arg(long)]
    keep_going: bool,
    /// Keep the folders only of the runs that fail
    #[arg(long)]
    keep_failed: bool,
}

impl Chaos {
    /// Saves a failed run as a scenario. Returns it as JSON and as text.
    fn save(&self, Failure { mut scenario, error, outcome }: Failure) -> Result<(Value, String)> {
        let message = error.message;
        let path = make_folder(&home()?, "failures")?.join(format!(
            "{}{}.yaml",
            scenario.name,
            if self.sim { "-sim" } else { "" }
        ));
        let write = |path: &Path, text: &str| {
            fs::write(path, text).map_err(during(format!("write {}", path.display())))
        };
        if self.random_topology {
            let beside = format!("{}.topology.yaml", scenario.name);
            write(&path.with_file_name(&beside), &scenario.source.text)?;
            scenario.source.origin = beside.into();
        }
        write(&path, &scenario.to_yaml())?;
        let outcome = if self.sim { evidence::record(&scenario, &mut |_, _| ()) } else { outcome };
        let report =
            path.with_file_name(format!("{}.html", path.file_stem().unwrap_or_default().display()));
        write(&report, &evidence::report(&scenario.name, &outcome)?)?;
        let (path, seed, steps) = (path.to_string_lossy(), scenario.seed, scenario.steps.len());
        let replay =
            format!("paxlab run {}{}", show::quoted(&path), if self.sim { " --sim" } else { "" });
        let folder = outcome.run.map(|run| run.folder.to_string_lossy().into_owned());
        let mut text =
            format!("seed {seed} failed: {message}\n  replay its {steps} steps with: {replay}");
        let report = report.to_string_lossy();
        text += &format!("\n  report: {report}");
        text.extend(folder.iter().map(|folder| format!("\n  run folder: {folder}")));
        Ok((
            json!({"seed": seed, "scenario": path, "steps": steps, "message": message, "replay": replay, "report": report, "run_dir": folder}),
            show::message(&text),
        ))
    }

    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let source =
            self.file.as_ref().map(|file| Source::find(file, Path::new(""))).transpose()?;
        let source = source.map(|mut source| {
            source.target = self.target;
            source
        });
        let duration = self.duration.map(|span| span.0);
        let options = Options {
            duration,
            simulated: self.sim,
            vary: self.vary,
            discards_passes: self.keep_failed,
            datapath: self.datapath,
            ..Options::default()
        };
        let campaign = Campaign::new(source, options)?;
        let share = self.shard.map_or(Ok(0..self.runs), |shard| shard.of(self.runs))?;
        // Shards are one campaign only if they agree on its first seed.
        let zero = self.seed.or(self.shard.map(|_| 1)).unwrap_or_else(|| fastrand::u32(..).into());
        let (first, started) = (zero.wrapping_add(share.start), Instant::now());
        let cores = available_parallelism().ok().filter(|_| self.sim).map_or(1, usize::from);
        let bar = show::progress((share.end - share.start).saturating_mul(1000), true);
        let work = |run: u64| -> Result<(Totals, Option<Failure>)> {
            let (trial, mut totals) = (campaign.trial(zero.wrapping_add(run))?, Totals::default());
            let step = if self.sim { 0 } else { 1000 / (trial.faults() as u64 + 8) };
            let failure = campaign.run(trial, &mut totals, &mut |_, _| bar.inc(step))?;
            Ok((totals, failure))
        };
        let is_last = |ran: &Result<(Totals, Option<Failure>)>| {
            !ran.as_ref().is_ok_and(|(_, failure)| failure.is_none() || self.keep_going)
        };
        let (mut totals, mut failures, mut printed) = (Totals::default(), Vec::new(), Ok(()));
        let announce = |totals: Totals| {
            let seed = first.wrapping_add(totals.runs);
            bar.set_position(totals.runs * 1000);
            bar.set_message(format!("seed {seed}, {} so far", counted(totals.faults, "fault")));
        };
        announce(totals);
        in_order(share, self.jobs.map_or(cores, usize::from), work, is_last, |ran| {
            let (more, failure) = ran?;
            totals.add(more);
            announce(totals);
            if let Some(failure) = failure {
                let (json, text) = self.save(failure)?;
                printed = printed.clone().and_then(|()| bar.suspend(|| out.say(&text)));
                failures.push((json, text));
            }
            Ok(())
        })?;
        drop(bar);
        let Totals { runs, faults, acknowledged } = totals;
        let (ok, seconds) = (failures.is_empty(), started.elapsed().as_secs_f64());
        let entries: Vec<&Value> = failures.iter().map(|(json, _)| json).collect();
        let json = json!({"ok": ok, "runs": runs, "failures": entries, "seed": first, "faults": faults, "acknowledged": acknowledged, "seconds": seconds});
        let word = if ok { "ok" } else { "FAILED" };
        let text = format!(
            "{word}: {} from seed {first} in {seconds:.1} s, {}, {} acknowledged",
            counted(runs, "run"),
            counted(faults, "fault"),
            count(acknowledged)
        );
        let replay = || {
            failures
                .first()
                .filter(|_| out.json)
                .map_or(String::new(), |(_, text)| format!("; {text}"))
        };
        let verdict = if ok {
            Ok(())
        } else {
            Err(Exit::Violation.because(format_args!(
                "{} of {runs} failed{}",
                counted(failures.len() as u64, "run"),
                replay()
            )))
        };
        conclude(printed.and_then(|()| out.print(&json, text)), verdict)
    }
}
