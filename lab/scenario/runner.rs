//! Running a scenario: up, steps, check, down.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use super::Scenario;
use super::file::Expectation;
use super::stage::{Performed, Stage, uninterrupted};
use super::step::{Action, Step};
use crate::backend::Backend;
use crate::base::error::{Error, Exit, Result};
use crate::base::home::home;
use crate::fault::State;
use crate::ops::{Op, records};
use crate::real::launch::launch;
use crate::record::check::verdict::Verdict;
use crate::record::run::Run;
use crate::record::violation::ViolationKind;
use crate::sim::Sim;
use crate::topology::Topology;

/// The most of a step's output that a message quotes.
const QUOTED_CHARS: usize = 2000;

#[derive(Default)]
pub(crate) struct Outcome {
    /// Why the scenario failed.
    pub(crate) error: Option<Error>,
    pub(crate) verdict: Option<Verdict>,
    pub(crate) run: Option<Run>,
    /// Each step that ended, with what it printed.
    pub(crate) transcript: Vec<(Step, String)>,
    pub(crate) took: Duration,
}

/// Is told of each step as it ends, and of what it printed.
pub(crate) type Observer<'a> = &'a mut dyn FnMut(&Step, &str);

fn quote(printed: &str) -> String {
    let printed = printed.trim_end();
    let start = printed.char_indices().rev().nth(QUOTED_CHARS).map_or(0, |(at, _)| at);
    format!("{}{}", if start > 0 { "…" } else { "" }, &printed[start..])
}

fn judge(step: &Step, Performed { exit, printed }: &Performed) -> Result {
    let wanted = i32::from(step.entry.exit.unwrap_or(0));
    let shown = || {
        if printed.trim().is_empty() {
            "it printed nothing".into()
        } else {
            format!("it printed: {}", quote(printed))
        }
    };
    if *exit != wanted {
        // These two say more than that an expectation failed.
        let kind = match (step.op(), *exit) {
            (Some(Op::Load(_)), 3) => Exit::NoDecision,
            (Some(_), 4) => Exit::Machine,
            _ => Exit::Violation,
        };
        return Err(kind.because(format_args!("exited {exit}, not {wanted}; {}", shown())));
    }
    match step.entry.output.as_ref().filter(|text| !printed.contains(*text)) {
        Some(text) => {
            Err(Exit::Violation.because(format_args!("the output lacks `{text}`; {}", shown())))
        }
        None => Ok(()),
    }
}

/// Passes each step that ends to `ended`, with its position. An error of that stops the run.
fn perform<S: Stage>(
    scenario: &Scenario,
    stage: &mut S,
    mut ended: impl FnMut(usize, &Step, Performed) -> Result,
) -> Result {
    let mut end = |stage: &mut S, number: usize, step: &Step, running: Result<S::Running>| {
        let kind = if step.is_background() { "background step" } else { "step" };
        running
            .and_then(|running| ended(number - 1, step, stage.finish(running)?))
            .map_err(|error| error.within(format_args!("{kind} {number} (`{step}`)")))
    };
    let mut background = Vec::new();
    for (step, number) in scenario.steps.iter().zip(1..) {
        if let Action::Sleep(span) = step.action {
            stage.sleep(span)?;
        } else if step.is_background() {
            background.push((number, step, stage.begin(number, step, &scenario.folder)));
        } else {
            let running = stage.begin(number, step, &scenario.folder);
            end(stage, number, step, running)?;
        }
        if stage
            .lab()
            .states()
            .map_err(|_| Exit::Violation.because("the lab's controller died"))?
            .contains(&State::Crashed)
        {
            return Err(Exit::Violation.because("a node died outside the schedule"));
        }
    }
    background.into_iter().try_for_each(|(number, step, running)| end(stage, number, step, running))
}

impl Outcome {
    fn perform(
        &mut self,
        scenario: &Scenario,
        stage: &mut impl Stage,
        observer: Observer<'_>,
    ) -> Result {
        perform(scenario, stage, |_, step, performed| {
            observer(step, &performed.printed);
            self.transcript.push((step.clone(), quote(&performed.printed)));
            judge(step, &performed)
        })
    }

    /// What the check found comes first, since it is the likelier cause of a failed step.
    fn conclude(
        &mut self,
        scenario: &Scenario,
        lab: &mut dyn Backend,
        steps: Result,
        progress: &ProgressBar,
    ) -> Result {
        if steps.as_ref().is_err_and(|error| error.exit == Exit::Interrupted) {
            return steps;
        }
        let verdict = self.verdict.insert(records::check(lab, progress)?);
        let of_kind = |kinds: &[ViolationKind]| {
            verdict.violations.iter().find(|violation| kinds.contains(&violation.kind))
        };
        if let Some(crash) = of_kind(&[ViolationKind::Crash]) {
            return Err(Exit::Violation
                .because(format_args!("a node died outside the schedule: {}", crash.message)));
        }
        match scenario.expectation {
            Expectation::Violation if verdict.ok => steps
                .and(Err(Exit::Violation
                    .because("the check holds, but the scenario expects a violation"))),
            Expectation::Violation
                if of_kind(&[ViolationKind::DamagedRecord, ViolationKind::MissingRecord])
                    .is_none() =>
            {
                steps
            }
            _ => verdict.result().and(steps),
        }
    }
}

/// Runs in the simulator, which is returned for its records.
pub(crate) fn simulate(scenario: &Scenario, observer: Observer<'_>) -> (Outcome, Option<Sim>) {
    simulate_after(scenario, observer, |_| ())
}

/// The same, with a call of `prepare` before the first step.
pub(crate) fn simulate_after(
    scenario: &Scenario,
    observer: Observer<'_>,
    prepare: impl FnOnce(&mut Sim),
) -> (Outcome, Option<Sim>) {
    let (started, mut outcome) = (Instant::now(), Outcome::default());
    let mut sim = Sim::new(&scenario.topology, &scenario.application, scenario.seed);
    let result = sim.as_mut().map_err(|error| error.clone()).and_then(|sim| {
        prepare(sim);
        let steps = outcome.perform(scenario, sim, observer);
        outcome.conclude(scenario, sim, steps, &ProgressBar::hidden())
    });
    (Outcome { error: result.err(), took: started.elapsed(), ..outcome }, sim.ok())
}

/// Simulates a scenario, and returns it expecting what then happened.
pub(crate) fn rehearse(mut scenario: Scenario) -> Result<Scenario> {
    scenario.steps.iter_mut().for_each(|step| step.entry.timeout = None);
    let mut sim = Sim::new(&scenario.topology, &scenario.application, scenario.seed)?;
    let mut steps = scenario.steps.clone();
    perform(&scenario, &mut sim, |at, _, Performed { exit, printed }| {
        let entry = &mut steps[at].entry;
        entry.exit = Some(exit as u8).filter(|exit| *exit != 0);
        entry.output.take_if(|text| !printed.contains(&*text));
        Ok(())
    })?;
    let holds = records::check(&mut sim, &ProgressBar::hidden())?.ok;
    let expectation = if holds { Expectation::Ok } else { Expectation::Violation };
    Ok(Scenario { steps, expectation, ..scenario })
}

/// A name that no other lab has.
pub(crate) fn lab_name(topology: &Topology) -> String {
    static STARTED: AtomicU32 = AtomicU32::new(1);
    format!("{:.40}-{}-{}", topology.name, std::process::id(), STARTED.fetch_add(1, Relaxed))
}

/// Runs in namespaces. However it ends, the lab is gone and its run folder stays.
pub(crate) fn run_real(scenario: &Scenario, observer: Observer<'_>) -> Outcome {
    let (started, mut outcome) = (Instant::now(), Outcome::default());
    let launched = uninterrupted().and_then(|()| {
        launch(&home()?, &lab_name(&scenario.topology), &scenario.source, &scenario.topology)
    });
    let result = launched.and_then(|mut launched| {
        outcome.run = Some(launched.lab.run.clone());
        let steps = outcome.perform(scenario, &mut launched, observer);
        let stopped = launched.lab.down();
        let steps = steps.and(stopped.and_then(|was_up| {
            if was_up { Ok(()) } else { Err(Exit::Violation.because("the lab's controller died")) }
        }));
        outcome.conclude(scenario, &mut launched.lab, steps, &crate::base::show::progress(1, true))
    });
    Outcome { error: uninterrupted().and(result).err(), took: started.elapsed(), ..outcome }
}
