//! A learner's snapshot: its state machine and duplicate table at one instance.

use std::io;

use paxlab_wire::internal::{Instance, Stamp};
use serde::{Deserialize, Serialize};

use super::medium::Folder;
use super::whole::Whole;
use super::{Format, RecordError};

const SNAPSHOT: Format = Format { magic: *b"paxlabSN", version: 1 };

/// A place between two records of a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Point {
    /// The last instance before it.
    pub instance: Instance,
    /// Its offset.
    pub offset: u64,
}

/// What a snapshot is of, and where it belongs in its log.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Head {
    /// Which it is.
    pub stamp: Stamp,
    /// The offset from which the log is replayed into it.
    pub resume: u64,
    /// The log before here may be freed. The rest is for peers that are only a little behind.
    pub floor: Point,
}

/// An open one.
#[derive(Clone)]
pub struct Snapshot {
    /// What it is of.
    pub head: Head,
    /// Its bytes.
    pub state: Whole,
}

impl Snapshot {
    /// The name of the one that belongs to `log`.
    pub fn file(log: &str) -> String {
        format!("{log}+snapshot")
    }

    /// Replaces it.
    pub fn write(
        folder: &dyn Folder,
        log: &str,
        head: Head,
        state: &[u8],
        sync: bool,
    ) -> io::Result<Snapshot> {
        let parts = [&postcard::to_stdvec(&head).map_err(io::Error::other)?, state];
        Ok(Snapshot {
            head,
            state: Whole::write(folder, &Snapshot::file(log), SNAPSHOT, parts, sync)?,
        })
    }

    /// Opens it, if there is one.
    pub fn open(folder: &dyn Folder, log: &str) -> Result<Option<Snapshot>, RecordError> {
        let Some(state) = Whole::open(folder, &Snapshot::file(log), SNAPSHOT)? else {
            return Ok(None);
        };
        let fits =
            |head: &Head| (head.stamp.digest, head.stamp.size) == (state.checksum, state.len);
        let head = postcard::from_bytes(&state.head).ok().filter(fits);
        Ok(Some(Snapshot { head: head.ok_or(RecordError::Damaged(0))?, state }))
    }
}
