//! `schema`, `completions` and `man`: what is generated from paxlab's own types.

use std::path::PathBuf;

use clap::{Args, CommandFactory, ValueEnum};
use clap_complete::Shell;
use paxlab_nic::internal::during;
use schemars::schema_for;

use super::{Cli, Output};
use crate::base::error::Result;
use crate::scenario::file::ScenarioFile;
use crate::topology::file::TopologyFile;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Kind {
    Topology,
    Scenario,
}

/// Print the JSON Schema of topology or scenario files, for an editor
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  paxlab schema topology > topology.schema.json")]
pub(crate) struct Schema {
    /// Which kind of file
    #[arg(default_value = "topology")]
    kind: Kind,
}

impl Schema {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let schema = match self.kind {
            Kind::Topology => schema_for!(TopologyFile),
            Kind::Scenario => schema_for!(ScenarioFile),
        };
        out.print(&schema, format_args!("{:#}", schema.as_value()))
    }
}

/// Print completions for a shell
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  source <(paxlab completions bash)")]
pub(crate) struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        // Into memory first, because the generator panics on a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "paxlab", &mut script);
        Ok(out.to.write_all(&script)?)
    }
}

/// Print the man page, or write one for each command
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab man | man -l -\n  paxlab man -o ~/.local/share/man/man1"
)]
pub(crate) struct Man {
    /// A folder for paxlab.1 and a page for each command
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
}

impl Man {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let Some(folder) = self.output else {
            return Ok(clap_mangen::Man::new(Cli::command()).render(out.to)?);
        };
        let written = std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder));
        Ok(written.map_err(during(format_args!("write man pages into {}", folder.display())))?)
    }
}
