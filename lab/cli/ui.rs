//! `ui`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::Output;
use super::step::reading;
use crate::base::error::{Result, bad_input};
use crate::base::home::home;
use crate::base::show;
use crate::real::client::RealLab;
use crate::real::launch::launch;
use crate::scenario::Scenario;
use crate::topology::source::Source;
use crate::ui::{self, Server};

/// Serve a page that shows a lab and takes faults and requests, until Ctrl-C
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab ui\n  paxlab ui fat-tree --sim\n  paxlab ui topologies/scenarios/wipe-unsafe.yaml"
)]
pub(crate) struct Ui {
    /// A topology to start, or a scenario to step through in the simulator [default: the running lab]
    file: Option<PathBuf>,
    /// Simulate the topology [default topology: failover]
    #[arg(long)]
    sim: bool,
    /// The simulator's seed [default: the scenario's, or 0]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    /// The port on 127.0.0.1 [default: a free one]
    #[arg(long, value_name = "N")]
    port: Option<u16>,
}

impl Ui {
    pub(super) fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        let server = Server::bind(self.port.unwrap_or(0))?;
        let url = server.url();
        let mut announce = |what: &str| {
            out.print(
                &json!({"url": url}),
                format_args!("{url}\nOpen that in a browser. Ctrl-C {what}."),
            )
        };
        let file = self.file.or(self.sim.then(|| "failover".into()));
        let source = file.as_ref().map(|file| Source::find(file, Path::new(""))).transpose()?;
        let document = source.as_ref().map(Source::document).transpose()?;
        let simulated = self.sim || document.is_some_and(|it| it.has_key("steps"));
        match (file, source) {
            (Some(file), _) if simulated => {
                let mut scenario = Scenario::or_topology(&file, reading(true))?;
                scenario.seed = self.seed.unwrap_or(scenario.seed);
                ui::simulate(server, scenario, reading(true), || announce("ends the simulation"))
            }
            _ if self.seed.is_some() => Err(bad_input("only the simulator has a seed; add --sim")),
            (_, Some(source)) => {
                let topology = source.load()?;
                show::warn(&topology.warnings);
                let launched = launch(&home()?, &topology.name, &source, &topology)?;
                ui::follow(server, &launched.lab, reading(false), || announce("ends the lab"))
            }
            (_, None) => {
                let lab = RealLab::pick(lab)?;
                ui::follow(server, &lab, reading(false), || announce("leaves the lab as it is"))
            }
        }
    }
}
