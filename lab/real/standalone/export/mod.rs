//! A lab as the files of an engine that runs containers.

pub(crate) mod containerlab;
pub(crate) mod kubernetes;

use std::path::{Path, PathBuf};

use paxlab_nic::internal::during;

use super::folder::RECORDS;
use crate::base::error::{Result, bad_input};
use crate::topology::source::Source;
use crate::topology::{Datapath, Direction, Topology};

/// What to export, and where to.
pub(crate) struct Export<'a> {
    source: Source,
    topology: Topology,
    folder: &'a Path,
    image: &'a str,
    /// Where the exported lab will not do what its author may think.
    pub(crate) warnings: Vec<String>,
}

/// What was written.
pub(crate) struct Exported {
    pub(crate) files: Vec<PathBuf>,
    /// The command that starts it.
    pub(crate) start: String,
}

impl<'a> Export<'a> {
    pub(crate) fn new(mut source: Source, folder: &'a Path, image: &'a str) -> Result<Export<'a>> {
        let records = folder.join(RECORDS);
        if records.exists() {
            return Err(bad_input(format_args!(
                "`check` would take {} for the new lab's records; move them away, or export into another folder",
                records.display()
            )));
        }
        let declared = source.load_graph()?;
        source.datapath = Some(Datapath::User);
        let topology = source.load()?;
        let differences = [
            (
                !(topology.params.control && topology.params.safe_rejoin),
                "with control: false or rejoin: unsafe, a switch that comes back without its registers can give an instance two values",
            ),
            (declared.datapath == Datapath::Kernel, "the exported switches use the user datapath"),
            (
                topology.directions().any(|(_, it)| it != Direction::default()),
                "the links' latency, bandwidth and impairments are not exported; they are whatever the engine's links are",
            ),
            (
                topology.params.records.keep.is_some(),
                "with records.keep the exported nodes free their records unchecked, and `check` then gives no verdict",
            ),
        ];
        let differences = differences.iter().filter(|it| it.0).map(|it| it.1.to_owned());
        let warnings = topology.warnings.iter().cloned().chain(differences).collect();
        Ok(Export { source, topology, folder, image, warnings })
    }

    fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let file = self.folder.join(name);
        let written =
            std::fs::create_dir_all(self.folder).and_then(|()| std::fs::write(&file, text));
        written.map_err(during(format_args!("write {}", file.display())))?;
        Ok(file)
    }
}

fn yaml(document: &serde_json::Value) -> String {
    serde_yaml::to_string(document).expect("JSON is YAML")
}
