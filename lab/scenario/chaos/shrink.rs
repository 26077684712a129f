//! Making a failing schedule small, by trying it without parts of itself in the simulator.

use std::time::Duration;

use super::{Trial, step};
use crate::base::error::Result;
use crate::base::show;
use crate::scenario::runner::simulate;
use crate::scenario::{Action, Scenario, Step};

/// How a scenario fails: with a violation, or else at which kind of step.
fn failure(scenario: &Scenario) -> Option<String> {
    let (outcome, _) = simulate(scenario, &mut |_, _| ());
    outcome.error?;
    let last_verb = || {
        outcome.transcript.last().and_then(|(line, _)| line.split(' ').next()).unwrap_or_default()
    };
    Some(
        if outcome.verdict.as_ref().is_some_and(|verdict| !verdict.ok) {
            "violation"
        } else {
            last_verb()
        }
        .into(),
    )
}

/// Joins sleeps that have become neighbours.
fn tidy(mut trial: Trial) -> Result<Trial> {
    trial.settle();
    let mut steps: Vec<Step> = Vec::new();
    for next in std::mem::take(&mut trial.base.steps) {
        match (steps.last_mut(), &next.action) {
            (Some(last @ Step { action: Action::Sleep(_), .. }), Action::Sleep(more)) => {
                let before =
                    if let Action::Sleep(span) = last.action { span } else { Duration::ZERO };
                *last = step(
                    &trial.base.topology,
                    format!("sleep {}", show::duration(before + *more)),
                    false,
                )?;
            }
            _ => steps.push(next),
        }
    }
    trial.base.steps = steps;
    Ok(trial)
}

/// The smallest scenario found that fails in the same way.
pub(crate) fn shrink(trial: Trial) -> Result<Scenario> {
    let whole = trial.clone().with_ending()?;
    let Some(wanted) = failure(&whole) else { return Ok(whole) };
    // A violation is one wherever the run stops. A stall is one only after everything is mended.
    let is_violation = wanted == "violation";
    let complete = |trial: Trial| if is_violation { Ok(trial.base) } else { trial.with_ending() };
    let mut best = if is_violation { Trial { base: whole } } else { trial };
    let try_without = |best: &mut Trial, unwanted: &dyn Fn(usize) -> bool| -> Result<bool> {
        let (mut smaller, mut position) = (best.clone(), 0..);
        smaller.base.steps.retain(|_| !position.next().is_some_and(unwanted));
        let smaller = tidy(smaller)?;
        let fails = failure(&complete(smaller.clone())?).as_ref() == Some(&wanted);
        if fails {
            *best = smaller;
        }
        Ok(fails)
    };
    loop {
        let before = best.base.steps.len();
        let mut width = before.div_ceil(2);
        while width > 0 {
            let mut start = 0;
            while start < best.base.steps.len() {
                if !try_without(&mut best, &|at| (start..start + width).contains(&at))? {
                    start += width.div_ceil(2);
                }
            }
            width = if width > 4 { width / 2 } else { width - 1 };
        }
        // A fault and its repair can often go only together.
        let len = best.base.steps.len();
        for (first, second) in
            (0..len).flat_map(|first| (first + 2..len).map(move |second| (first, second)))
        {
            if len < before
                || len > 40
                || try_without(&mut best, &|at| at == first || at == second)?
            {
                break;
            }
        }
        if best.base.steps.len() == before {
            return complete(best);
        }
    }
}
