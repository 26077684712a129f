//! Making a failing schedule small, by trying it without parts of itself in the simulator.

use std::mem::{Discriminant, discriminant};

use super::Trial;
use crate::base::error::Result;
use crate::ops::Op;
use crate::scenario::Scenario;
use crate::scenario::runner::simulate;
use crate::scenario::step::{Action, Step};

/// How a scenario fails.
#[derive(Clone, Copy, PartialEq)]
enum Symptom {
    Violation,
    /// At this kind of step.
    Step(Option<Discriminant<Op>>),
}

fn failure(scenario: &Scenario) -> Option<Symptom> {
    let (outcome, _) = simulate(scenario, &mut |_, _| ());
    outcome.error?;
    Some(match outcome.verdict {
        Some(verdict) if !verdict.ok => Symptom::Violation,
        _ => Symptom::Step(
            outcome.transcript.last().and_then(|(step, _)| step.op()).map(discriminant),
        ),
    })
}

/// Joins sleeps that have become neighbours.
fn tidy(mut trial: Trial) -> Trial {
    trial.base.steps.dedup_by(|next: &mut Step, last: &mut Step| {
        match (&mut last.action, &next.action) {
            (Action::Sleep(span), Action::Sleep(more)) => {
                *span += *more;
                true
            }
            _ => false,
        }
    });
    trial
}

/// The smallest scenario found that fails in the same way.
pub(crate) fn shrink(trial: Trial) -> Result<Scenario> {
    let whole = trial.clone().with_ending()?;
    let Some(wanted) = failure(&whole) else { return Ok(whole) };
    // A violation is one wherever the run stops. A stall is one only where the ending demands.
    let is_violation = wanted == Symptom::Violation;
    let complete = |trial: Trial| if is_violation { Ok(trial.base) } else { trial.with_ending() };
    let mut best = if is_violation { Trial { base: whole, lasting: Vec::new() } } else { trial };
    let try_without = |best: &mut Trial, unwanted: &dyn Fn(usize) -> bool| -> Result<bool> {
        let smaller = tidy(best.clone().without(unwanted));
        let fails = failure(&complete(smaller.clone())?) == Some(wanted);
        if fails {
            *best = smaller;
        }
        Ok(fails)
    };
    loop {
        let before = best.len();
        let mut width = before.div_ceil(2);
        while width > 0 {
            let mut start = 0;
            while start < best.len() {
                if !try_without(&mut best, &|at| (start..start + width).contains(&at))? {
                    start += width.div_ceil(2);
                }
            }
            width = if width > 4 { width / 2 } else { width - 1 };
        }
        // A fault and its repair can often go only together.
        let len = best.len();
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
        if best.len() == before {
            return complete(best);
        }
    }
}
