//! What `run` and `chaos` keep of a run: its folder, the messages of a violation, and a report.

use paxlab_nic::internal::during;

use crate::backend::Backend;
use crate::base::error::Result;
use crate::observe::explain::Suspect;
use crate::observe::report;
use crate::real::client::RealLab;
use crate::record::run::Run;
use crate::scenario::Scenario;
use crate::scenario::runner::{Observer, Outcome, lab_name, simulate, simulate_after};
use crate::sim::Sim;

fn save(scenario: &Scenario, sim: &Sim, outcome: &Outcome) -> Result<Run> {
    let run = sim.save(&lab_name(&scenario.topology), &scenario.source)?;
    let Some(suspect) = outcome.verdict.as_ref().and_then(|it| Suspect::of(sim, it)) else {
        return Ok(run);
    };
    // Only now is it known which messages matter, and the same seed sends them again.
    let mut watched = None;
    let (_, again) =
        simulate_after(scenario, &mut |_, _| (), |sim| watched = Some(suspect.watch(sim)));
    if let Some((sim, watched)) = again.zip(watched) {
        suspect.diagram(&sim, &watched).write(&run).map_err(during("save the message diagram"))?;
    }
    Ok(run)
}

/// Simulates a scenario, and writes its run folder.
pub(super) fn record(scenario: &Scenario, observer: Observer<'_>) -> Outcome {
    let (outcome, sim) = simulate(scenario, observer);
    match sim.map(|sim| save(scenario, &sim, &outcome)).transpose() {
        Ok(run) => Outcome { run, ..outcome },
        Err(error) => Outcome { error: outcome.error.or(Some(error)), ..outcome },
    }
}

pub(super) fn report(name: &str, outcome: &Outcome) -> Result<String> {
    let failure = outcome.error.as_ref().map(|error| error.message.as_str());
    let (Some(run), Some(verdict)) = (&outcome.run, &outcome.verdict) else {
        return Ok(report::unchecked(name, failure.unwrap_or_default()));
    };
    let mut lab = RealLab::open(run.clone())?;
    let records = lab.records()?;
    Ok(report::page(&lab, &records, verdict, name, failure))
}
