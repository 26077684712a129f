//! `doctor`: tries for real what a lab needs.

use clap::Args;
use serde_json::{Value, json};

use super::{Output, conclude};
use crate::backend::Backend;
use crate::base::error::{Exit, Result};
use crate::base::home::home;
use crate::fault::{Fault, LinkChange};
use crate::real::launch::{Launched, launch};
use crate::topology::Datapath;
use crate::topology::source::Source;

/// Try what a lab needs on this machine, and say what to do about anything that it denies
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  paxlab doctor")]
pub(crate) struct Doctor {}

/// Starts fig2 in a scratch home, so that no run is left behind.
fn trial(datapath: Datapath, test: impl FnOnce(&mut Launched) -> Result) -> Result {
    let mut source = Source::shipped("fig2")?;
    source.datapath = Some(datapath);
    let scratch = home()?.join(format!("doctor-{}", std::process::id()));
    let outcome = launch(&scratch, "doctor", &source, &source.load()?)
        .and_then(|mut launched| test(&mut launched).and(launched.lab.down().map(drop)));
    let _ = std::fs::remove_dir_all(scratch);
    outcome
}

impl Doctor {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let mut faults = Err(Exit::Machine.because("not tried, since no lab starts"));
        let lab = trial(Datapath::User, |launched| {
            let [from, to] = launched.lab.topology().links[0].ends.map(Some);
            faults = launched
                .lab
                .apply(&Fault::Link { from, to, one_way: false, change: LinkChange::Down })
                .map(drop);
            Ok(())
        });
        let kernel = lab
            .clone()
            .map_err(|_| Exit::Machine.because("not tried, since no lab starts"))
            .and_then(|()| trial(Datapath::Kernel, |_| Ok(())));
        let checks = [
            ("labs", true, &lab),
            ("link faults", true, &faults),
            ("kernel datapath", false, &kernel),
        ];
        let (mut lines, mut entries) = (Vec::new(), Vec::<Value>::new());
        for (name, needed, result) in checks {
            let problem =
                result.as_ref().err().map(|error| crate::base::show::message(&error.message));
            let optional = if needed { "" } else { " (optional)" };
            lines.push(
                problem
                    .as_ref()
                    .map_or(format!("ok  {name}"), |why| format!("no  {name}{optional}: {why}")),
            );
            entries.push(
                json!({"name": name, "needed": needed, "ok": problem.is_none(), "remedy": problem}),
            );
        }
        let verdict = lab.and(faults).map_err(|error| Exit::Machine.because(error));
        conclude(
            out.print(&json!({"ok": verdict.is_ok(), "checks": entries}), lines.join("\n")),
            verdict,
        )
    }
}
