//! A learner's evidence that a second value was chosen: one JSON object a line.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use paxlab_wire::internal::{Instance, NodeId, Round};
use serde::{Deserialize, Serialize};

/// Two values for one instance.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Conflict {
    /// The instance.
    pub instance: Instance,
    /// The value that the learner took, unless its log cannot be read.
    pub logged: Option<Vec<u8>>,
    /// The other one.
    pub other: Vec<u8>,
    /// The round of the majority that voted for it. Nothing if a node only told of it.
    pub round: Option<Round>,
    /// That majority, or that node.
    pub from: Vec<NodeId>,
}

/// Keeps a conflict where `check` finds it.
pub type Witness = Box<dyn FnMut(&Conflict) -> io::Result<()> + Send>;

/// Where the learner `name` keeps them. The file exists only once there is one.
pub fn conflicts_path(records: &Path, name: &str) -> PathBuf {
    records.join(format!("{name}.conflicts"))
}

pub(crate) fn append_to(path: PathBuf) -> Witness {
    Box::new(move |conflict| {
        let line = [serde_json::to_vec(conflict)?, b"\n".into()].concat();
        File::options().create(true).append(true).open(&path)?.write_all(&line)
    })
}
