//! `configs`: the nodes of a topology, for machines that are wired by other means.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Args;
use paxlab_nic::internal::during;
use paxlab_wire::internal::Config;
use serde_json::{Value, json};

use super::Output;
use crate::base::error::Result;
use crate::topology::plan;
use crate::topology::source::Source;
use crate::topology::{Role, interface, p4};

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
        let topology = Source::find(&self.file, Path::new(""))?.load()?;
        let action = || during(format!("write configs into {}", self.output.display()));
        fs::create_dir_all(&self.output).map_err(action())?;
        p4::write(&topology, &self.output)?;
        let mut files: Vec<PathBuf> = Vec::new();
        for config in plan::configs(&topology)
            .into_iter()
            .filter(|config| !topology.node(config.id).is(Role::Host))
        {
            let registers = if config.kernel {
                format!("/sys/fs/bpf/paxlab-{}", config.id)
            } else {
                format!("registers/{}", config.name)
            };
            let (records, sockets) = ("records".into(), "sockets".into());
            let mut config = Config {
                boot: None,
                promiscuous: true,
                registers: registers.into(),
                records,
                sockets,
                ..config
            };
            config.params.records.checked = false;
            let file = self.output.join(format!("{}.json", config.name));
            fs::write(&file, format!("{:#}\n", json!(config))).map_err(action())?;
            files.push(file);
        }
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
