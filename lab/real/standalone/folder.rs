//! The folder of a lab with no controller: a config for each node, and the topology that they are of.

use std::fs;
use std::path::{Path, PathBuf};

use paxlab_nic::internal::during;
use paxlab_wire::internal::Config;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::base::error::{Result, bad_input};
use crate::base::show;
use crate::topology::source::Source;
use crate::topology::{Role, Topology, p4, plan};

/// It does not end in `.json`, since scripts take those for the nodes.
pub(crate) const MANIFEST: &str = "lab.manifest";
pub(crate) const RECORDS: &str = "records";
pub(crate) const SOCKETS: &str = "sockets";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u32,
    source: Source,
}

pub(crate) fn manifest(source: &Source) -> String {
    // The file's name may be the lab's. Its folder means nothing on another machine.
    let mut source = source.clone();
    source.origin = source.origin.file_name().unwrap_or_default().into();
    format!("{:#}\n", json!(Manifest { version: VERSION, source }))
}

pub(super) fn topology(folder: &Path) -> Result<Topology> {
    let file = folder.join(MANIFEST);
    let read = || -> std::io::Result<Manifest> { Ok(serde_json::from_slice(&fs::read(&file)?)?) };
    match read() {
        Ok(Manifest { version: VERSION, source }) => source.load_graph(),
        Ok(_) => Err(bad_input(format_args!("{} is of a later paxlab; upgrade", file.display()))),
        Err(error) => Err(bad_input(format_args!(
            "cannot read {}, which `paxlab configs` and `paxlab export` write beside the configs: {error}",
            file.display()
        ))),
    }
}

/// Those of the nodes that run something, with paths that are relative to their folder.
pub(crate) fn configs(topology: &Topology) -> Vec<Config> {
    let mut configs = plan::configs(topology);
    configs.retain(|config| !topology.node(config.id).is(Role::Host));
    for config in &mut configs {
        config.registers = match config.kernel {
            true => format!("/sys/fs/bpf/paxlab-{}", config.id).into(),
            false => format!("registers/{}", config.name).into(),
        };
        (config.records, config.sockets) = (RECORDS.into(), SOCKETS.into());
        (config.boot, config.promiscuous) = (None, true);
        config.params.records.checked = false;
        // Any neighbour may be someone's own switch.
        config.params.bundles = false;
    }
    configs
}

/// A config's file name and text.
pub(crate) fn file_of(config: &Config) -> (String, String) {
    (format!("{}.json", config.name), format!("{:#}\n", json!(config)))
}

/// Returns the configs' files.
pub(crate) fn write(
    folder: &Path,
    source: &Source,
    topology: &Topology,
    configs: &[Config],
) -> Result<Vec<PathBuf>> {
    let action = || during(format!("write configs into {}", folder.display()));
    fs::create_dir_all(folder).map_err(action())?;
    p4::write(topology, folder)?;
    let (file, manifest) = (folder.join(MANIFEST), manifest(source));
    if folder.join(RECORDS).exists() && fs::read_to_string(&file).is_ok_and(|it| it != manifest) {
        let records = folder.join(RECORDS);
        show::warn(&[format!(
            "{} is of another topology, and the nodes and `check` would take it for theirs",
            records.display()
        )]);
    }
    fs::write(file, manifest).map_err(action())?;
    let write = |(name, text): (String, String)| {
        fs::write(folder.join(&name), text).map_err(action())?;
        Ok(folder.join(name))
    };
    configs.iter().map(file_of).map(write).collect()
}
