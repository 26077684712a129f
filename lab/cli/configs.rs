//! `configs`: the nodes of a topology, for machines that are wired by other means.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};

use super::Output;
use crate::base::error::Result;
use crate::real::standalone::folder;
use crate::topology::interface;
use crate::topology::source::Source;

/// Write each node's config for `paxlab node`, and print how to wire them
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  paxlab configs fig2 -o nodes")]
pub(crate) struct Configs {
    /// A topology file, or the name of a shipped one
    file: PathBuf,
    /// The folder to write NODE.json into
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
}

impl Configs {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let source = Source::find(&self.file, Path::new(""))?;
        let topology = source.load()?;
        let files = folder::write(&self.output, &source, &topology, &folder::configs(&topology))?;
        let end =
            |from, to| (topology.name_of(from), interface(topology.port(from, to).unwrap_or(0)));
        let links: Vec<[(&str, String); 2]> = topology
            .links
            .iter()
            .map(|link| [end(link.ends[0], link.ends[1]), end(link.ends[1], link.ends[0])])
            .collect();
        let lines: Vec<String> =
            links.iter().map(|[a, b]| format!("  {} {} - {} {}", a.0, a.1, b.0, b.1)).collect();
        let ends = |link: &[(&str, String); 2]| {
            link.iter()
                .map(|(node, interface)| json!({"node": node, "interface": interface}))
                .collect()
        };
        let json = json!({"configs": files.iter().map(|file| file.to_string_lossy()).collect::<Vec<_>>(), "mtu": topology.params.mtu, "links": links.iter().map(ends).collect::<Vec<Value>>()});
        let (folder, mtu) = (self.output.display(), topology.params.mtu);
        out.print(
            &json,
            format_args!(
                "wrote {} configs into {folder}; wire these links, with an MTU of {mtu}:\n{}",
                files.len(),
                lines.join("\n")
            ),
        )
    }
}
