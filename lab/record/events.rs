//! `events.jsonl`: what the controller did and saw, one JSON object a line.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::time::SystemTime;

use nix::fcntl::{FallocateFlags, fallocate};
use paxlab_wire::internal::Time;
use serde::{Deserialize, Serialize};

use super::run::Run;
use crate::fault::{FaultStatus, LinkFaults, State};
use crate::topology::Topology;

const FILE: &str = "events.jsonl";
/// Room that is set aside, so that a crash can be recorded on a full disk.
const RESERVE: i64 = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Start,
    Up,
    /// A program ran in a node's network.
    Exec,
    Fault,
    /// A node ended by itself.
    Crash,
    /// The file that `text` names now exists in `records`, and `check` must find it.
    Record,
    /// The simulator saw acceptors choose two values, or a learner log one that was not chosen.
    Violation,
    Down,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Event {
    pub(crate) at_ns: u64,
    pub(crate) kind: Kind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) node: Option<String>,
    /// For people; its wording may change.
    pub(crate) text: String,
    /// The state that the event left `node` in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) state: Option<State>,
    /// Every link fault in force, after an event that changed them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) faults: Option<Vec<FaultStatus>>,
}

impl Event {
    pub(crate) fn new(at: Time, kind: Kind, text: &str) -> Event {
        Event { at_ns: at.0, kind, node: None, text: text.into(), state: None, faults: None }
    }

    pub(crate) fn of_node(self, name: &str, state: State) -> Event {
        Event { node: Some(name.into()), state: Some(state), ..self }
    }

    pub(crate) fn of_links(self, topology: &Topology, faults: &LinkFaults) -> Event {
        Event { faults: Some(FaultStatus::list(topology, faults)), ..self }
    }
}

pub(crate) struct Journal(File);

impl Journal {
    pub(crate) fn create(run: &Run) -> io::Result<Journal> {
        let mut journal =
            Journal(File::options().append(true).create_new(true).open(run.folder.join(FILE))?);
        journal.reserve();
        Ok(journal)
    }

    fn reserve(&mut self) {
        let end = self.0.metadata().map_or(0, |file| file.len()) as i64;
        let _ = fallocate(&self.0, FallocateFlags::FALLOC_FL_KEEP_SIZE, end, RESERVE);
    }

    pub(crate) fn write(&mut self, event: &Event) -> io::Result<()> {
        self.0.write_all(&[serde_json::to_vec(event)?, b"\n".into()].concat())?;
        self.reserve();
        Ok(())
    }
}

/// When a run last did anything, or else when it began.
pub(crate) fn last_written(run: &Run) -> Option<SystemTime> {
    let modified = |path: &Path| fs::metadata(path).and_then(|file| file.modified()).ok();
    modified(&run.folder.join(FILE)).or_else(|| modified(&run.folder))
}

/// The events of a run. A last line that was cut short is left out.
pub(crate) fn read(run: &Run) -> io::Result<Vec<Event>> {
    let bytes = fs::read(run.folder.join(FILE)).or_else(|error| {
        if error.kind() == io::ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error) }
    })?;
    // The controller writes its first event before it starts any node.
    if !bytes.contains(&b'\n') && fs::read_dir(run.records_folder())?.next().is_some() {
        return Err(io::Error::other("it is missing or empty"));
    }
    let lines = bytes.split_inclusive(|byte| *byte == b'\n').filter(|line| line.ends_with(b"\n"));
    lines.map(|line| Ok(serde_json::from_slice(line)?)).collect()
}
