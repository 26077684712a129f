//! `demo`.

use std::path::Path;

use clap::Args;
use serde_json::json;

use super::step::reading;
use super::{Output, conclude, evidence};
use crate::base::error::{Exit, Result};
use crate::base::input::text::Text;
use crate::base::input::yaml::Document;
use crate::scenario::Scenario;
use crate::scenario::runner::run_real;
use crate::scenario::step::Step;

const SCENARIO: &str = "
topology: fig2
steps:
  - trace hello
  - kill acceptor2
  - submit world
  - log
";

/// Bring up the paper's Figure 2, trace a value, kill an acceptor, check, and tear down
#[derive(Debug, Args)]
#[command(after_help = "Examples:\n  paxlab demo\n  paxlab demo --sim")]
pub(crate) struct Demo {
    /// Tell the same story in the simulator, which needs no namespaces
    #[arg(long)]
    sim: bool,
}

impl Demo {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let document = Document::parse("the demo", &Text { text: SCENARIO.into(), lossy: false })?;
        let scenario = Scenario::read(&document, Path::new("/demo"), reading(self.sim))?;
        out.say(if self.sim {
            "$ paxlab up fig2    # simulated, in virtual time"
        } else {
            "$ paxlab up fig2"
        })?;
        let run = if self.sim { evidence::record } else { run_real };
        let outcome = run(&scenario, &mut |step: &Step, printed: &str| {
            _ = out.say(format_args!("\n$ paxlab {}\n{}", step.entry.line, printed.trim_end()))
        });
        let (Some(verdict), Some(run)) = (&outcome.verdict, &outcome.run) else {
            return match outcome.error {
                Some(error) if error.exit == Exit::Machine && !self.sim => Err(Exit::Machine.because(
                    format_args!("{error}\nOr run `paxlab demo --sim`: the same story, simulated, on any machine."),
                )),
                error => error.map_or(Ok(()), Err),
            };
        };
        let json = json!({"ok": outcome.error.is_none(), "check": verdict, "run_dir": run.folder.to_string_lossy()});
        let text = format!(
            "\n$ paxlab check\n{verdict}\n\n$ paxlab down\nOnly the records are left, in {}",
            run.folder.display()
        );
        conclude(out.print(&json, text), outcome.error.map_or(Ok(()), Err))
    }
}
