//! The simulator's speed: `chaos --sim` on `failover`.

use std::path::Path;
use std::process::Command;

use crate::lab::PAXLAB;
use crate::process::{number, run_json};
use crate::samples::{Samples, Table};
use crate::sandbox::scratch;
use crate::{Missing, Options, Result, Subject};

pub(crate) const SEEDS: &str = "seeds/s";
const FAULTS: &str = "faults/s";
/// About so many take a second or two.
const SEEDS_A_RUN: f64 = 300.0;

pub(crate) fn measure(subject: Subject, options: &Options, samples: &mut Samples) -> Result {
    let program = match subject {
        Subject::SimBaseline => {
            options.baseline.as_deref().ok_or(Missing("no --baseline given".into()))?
        }
        _ => Path::new(PAXLAB),
    };
    let (home, runs) = (scratch()?, (SEEDS_A_RUN * options.length.as_secs_f64()).ceil());
    let mut chaos = Command::new(program);
    chaos.args(["--json", "chaos", "failover", "--sim", "--seed=1"]).arg(format!("--runs={runs}"));
    chaos.args((subject == Subject::Sim).then_some("--jobs=1")).env("PAXLAB_HOME", home.path());
    let report = run_json(&mut chaos)?;
    let (seconds, faults) = (number(&report, "/seconds")?, number(&report, "/faults")?);
    samples.add(
        Table::Simulator,
        &subject.name(),
        "",
        &[(SEEDS, runs / seconds), (FAULTS, faults / seconds)],
    );
    Ok(())
}
