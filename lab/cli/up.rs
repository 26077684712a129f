//! `up` and `down`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::{Output, conclude};
use crate::base::error::{Result, bad_input};
use crate::base::home::home;
use crate::base::show::{self, counted};
use crate::real::client::RealLab;
use crate::real::launch::launch;
use crate::record::run::Run;
use crate::topology::source::Source;
use crate::topology::{Datapath, Target, check_name};

/// Start a lab, and return once it can decide
#[derive(Debug, Args)]
#[command(after_help = "Examples:\n  paxlab up fig2\n  paxlab up my-topology.yaml --name second")]
pub(crate) struct Up {
    /// A topology file, or the name of a shipped one
    file: PathBuf,
    /// The lab's name [default: the topology's]
    #[arg(long)]
    name: Option<String>,
    /// Where the switches' pipelines run; kernel needs root [default: the topology's]
    #[arg(long)]
    datapath: Option<Datapath>,
    /// What runs the P4 programs [default: the topology's]
    #[arg(long)]
    target: Option<Target>,
}

impl Up {
    pub(super) fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        let mut source = Source::find(&self.file, Path::new(""))?;
        (source.datapath, source.target) = (self.datapath, self.target);
        let topology = source.load()?;
        let name = self.name.as_deref().or(lab).unwrap_or(&topology.name);
        check_name(name).map_err(bad_input)?;
        show::warn(&topology.warnings);
        let launched = launch(&home()?, name, &source, &topology)?;
        let (folder, nodes, links) =
            (launched.lab.run.folder.to_string_lossy(), topology.nodes.len(), topology.links.len());
        let json = json!({"name": name, "run_dir": folder, "nodes": nodes, "links": links, "warnings": topology.warnings});
        let printed = out.print(
            &json,
            format_args!(
                "{name} is up: {nodes} nodes, {}; recording in {folder}",
                counted(links as u64, "link")
            ),
        );
        conclude(printed, launched.release())
    }
}

/// Stop a lab. Its records stay, and a lab that is down already is no error
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  paxlab down --lab fig2")]
pub(crate) struct Down {}

impl Down {
    pub(super) fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        let Some(run) = Run::find(lab)? else {
            return out.print(&json!({"name": lab, "stopped": false}), "no such lab is running");
        };
        let name = run.manifest.name.clone();
        let stopped = RealLab::open(run)?.down()?;
        let text = if stopped { "is down" } else { "was down already" };
        out.print(&json!({"name": name, "stopped": stopped}), format_args!("{name} {text}"))
    }
}
