//! `run`.

use std::fs;
use std::path::PathBuf;

use clap::Args;
use paxlab_nic::internal::during;
use serde_json::{Value, json};

use super::files::create_file;
use super::step::reading;
use super::{Output, conclude, evidence};
use crate::base::error::{Exit, Result, bad_input};
use crate::base::show;
use crate::scenario::runner::{Outcome, run_real};
use crate::scenario::step::Step;
use crate::scenario::{Scenario, junit};
use crate::topology::{Datapath, Target};

/// Run scenarios: up, the steps, check, down
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab run failover.yaml --report failover.html\n  paxlab run scenarios/*.yaml --sim --junit results.xml"
)]
pub(crate) struct RunScenarios {
    /// Scenario files. All are checked before the first starts
    #[arg(required = true, value_name = "SCENARIO")]
    files: Vec<PathBuf>,
    /// Run in the simulator, with no namespaces and no privileges
    #[arg(long)]
    sim: bool,
    /// Use this datapath, whatever the files say
    #[arg(long, conflicts_with = "sim")]
    datapath: Option<Datapath>,
    /// Run the P4 programs on this, whatever the files say
    #[arg(long)]
    target: Option<Target>,
    /// Write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write an HTML report of the first scenario that failed, or else of the last
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

impl RunScenarios {
    fn run_one(&self, scenario: &Scenario) -> Outcome {
        let bar = show::progress(scenario.steps.len() as u64, true)
            .with_message(show::message(&scenario.name));
        let observer = &mut |_: &Step, _: &str| bar.inc(1);
        if self.sim { evidence::record(scenario, observer) } else { run_real(scenario, observer) }
    }

    fn write_junit(&self, outcomes: &[(String, Outcome)]) -> Result {
        let write = |path: &PathBuf| {
            fs::write(path, junit::render(outcomes))
                .map_err(during(format!("write {}", path.display())))
        };
        Ok(self.junit.iter().try_for_each(write)?)
    }

    fn write_report(&self, outcomes: &[(String, Outcome)]) -> Result {
        let failed = outcomes.iter().find(|(_, outcome)| outcome.error.is_some());
        let (Some(path), Some((name, outcome))) = (&self.report, failed.or(outcomes.last())) else {
            return Ok(());
        };
        let page = evidence::report(name, outcome)?;
        Ok(fs::write(path, page).map_err(during(format!("write {}", path.display())))?)
    }

    fn write_results(&self, outcomes: &[(String, Outcome)]) -> Result {
        self.write_junit(outcomes).and(self.write_report(outcomes))
    }

    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        // As in `run --junit *.yaml`, which would overwrite the first scenario.
        let is_yaml =
            |path: &&PathBuf| path.extension().is_some_and(|end| end == "yaml" || end == "yml");
        if let Some(path) = self.junit.iter().chain(&self.report).find(is_yaml) {
            return Err(bad_input(format_args!(
                "{} looks like a scenario, and results would overwrite it; name another file",
                path.display()
            )));
        }
        let mut scenarios = Vec::new();
        for path in &self.files {
            // An earlier run's results must not stand in for this one's.
            let refused = |error: &_| {
                _ = self.write_results(&[(
                    path.display().to_string(),
                    Outcome { error: Some(Clone::clone(error)), ..Outcome::default() },
                )])
            };
            let mut scenario = Scenario::load(path, reading(self.sim)).inspect_err(refused)?;
            scenario.source.datapath = self.datapath.or(scenario.source.datapath);
            if self.target.is_some() {
                scenario.source.target = self.target;
                scenario.topology = scenario.source.load().inspect_err(refused)?;
            }
            scenarios.push(scenario);
        }
        for path in self.junit.iter().chain(&self.report) {
            create_file(path)?;
        }
        let (mut outcomes, mut printed) = (Vec::new(), Ok(()));
        for scenario in &scenarios {
            let outcome = self.run_one(scenario);
            printed =
                printed.and_then(|()| out.say(show::message(&summary(&scenario.name, &outcome))));
            let interrupted =
                outcome.error.as_ref().is_some_and(|error| error.exit == Exit::Interrupted);
            outcomes.push((scenario.name.clone(), outcome));
            if interrupted {
                break;
            }
        }
        let written = self.write_results(&outcomes);
        let failures: Vec<_> = outcomes
            .iter()
            .filter_map(|(name, outcome)| Some(outcome.error.clone()?.within(name)))
            .collect();
        let entries: Vec<Value> = (outcomes.iter())
            .map(|(name, Outcome { error, verdict, run, took, .. })| {
                let (message, folder) = (error.as_ref().map(|error| &error.message), run.as_ref().map(|run| run.folder.to_string_lossy()));
                json!({"name": name, "ok": error.is_none(), "message": message, "run_dir": folder, "seconds": took.as_secs_f64(), "check": verdict})
            })
            .collect();
        let totals =
            format!("{} passed, {} failed", outcomes.len() - failures.len(), failures.len());
        printed = printed.and_then(|()| {
            out.print(&json!({"ok": failures.is_empty(), "scenarios": entries}), totals)
        });
        let worst =
            failures.iter().find(|error| error.exit == Exit::Interrupted).or(failures.first());
        conclude(printed, worst.cloned().map_or(written, Err))
    }
}

fn summary(name: &str, outcome: &Outcome) -> String {
    let seconds = outcome.took.as_secs_f64();
    let folder = outcome
        .run
        .iter()
        .map(|run| format!("\n     run folder: {}", run.folder.display()))
        .collect::<String>();
    match (&outcome.error, &outcome.verdict) {
        (Some(error), _) => format!("FAIL {name} ({seconds:.2} s): {error}{folder}"),
        (None, Some(verdict)) => match verdict.violations.first() {
            Some(violation) => format!(
                "ok   {name} ({seconds:.2} s): the expected violation: {}",
                violation.message
            ),
            None => format!("ok   {name} ({seconds:.2} s): {}", verdict.extent()),
        },
        (None, None) => format!("ok   {name}"),
    }
}
