//! `graph`.

use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use paxlab_nic::internal::during;
use serde::Serialize;
use serde_json::json;

use super::Output;
use crate::backend::Backend;
use crate::base::error::Result;
use crate::observe::graph::{dot, mermaid};
use crate::observe::scene::Scene;
use crate::real::client::RealLab;
use crate::record::events;
use crate::record::run::is_live;
use crate::topology::source::Source;

#[derive(Clone, Copy, Debug, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Format {
    Dot,
    Mermaid,
}

/// Draw the topology with the faults in force: switches shaded, servers white
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab graph | dot -Tsvg > lab.svg\n  paxlab graph cheap --format mermaid"
)]
pub(crate) struct Graph {
    /// A topology file, or the name of a shipped one [default: the lab, as it is or as it ended]
    file: Option<PathBuf>,
    /// The language to write
    #[arg(long, default_value = "dot", ignore_case = true)]
    format: Format,
}

impl Graph {
    fn scene(&self, lab: Option<&str>) -> Result<Scene> {
        if let Some(file) = &self.file {
            return Ok(Scene::planned(Source::find(file, Path::new(""))?.load()?));
        }
        let mut lab = RealLab::pick(lab)?;
        if is_live(&lab.run.folder) {
            return Scene::live(&mut lab);
        }
        let events = events::read(&lab.run).map_err(during("read the run's events"))?;
        Ok(Scene::recorded(lab.topology().clone(), &events))
    }

    pub(super) fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        let graph = match self.format {
            Format::Dot => dot(&self.scene(lab)?),
            Format::Mermaid => mermaid(&self.scene(lab)?),
        };
        out.print(&json!({"format": self.format, "graph": graph}), &graph)
    }
}
