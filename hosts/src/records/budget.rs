//! How `records.keep` is shared out among the records of a lab.

use paxlab_wire::internal::Members;

/// With room to spare, a log grows by this between two snapshots, and by so many times their size.
const SNAPSHOT_BYTES: u64 = 8 << 20;
const SNAPSHOT_TIMES: u64 = 16;

/// Sizes in bytes. Without a bound, none is ever reached.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// For one log. All histories together hold about the same requests, and get as much.
    pub log: u64,
    /// For the histories of one proposer.
    pub history: u64,
}

impl Budget {
    /// The shares of `keep`.
    pub fn new(keep: Option<u64>, members: &Members) -> Budget {
        let log = keep.unwrap_or(u64::MAX) / (members.learners.len() as u64 + 1);
        Budget { log, history: log / members.proposers.len().max(1) as u64 }
    }

    pub(crate) fn log_segment(self) -> u64 {
        (self.log / 16).max(1)
    }

    pub(crate) fn history_segment(self) -> u64 {
        (self.history / 8).max(1)
    }

    /// How far a history may get ahead of the check.
    pub fn unchecked(self) -> u64 {
        self.history / 4
    }

    /// How much is logged from one snapshot, of `size` bytes, to the next.
    pub(crate) fn between_snapshots(self, size: u64) -> u64 {
        size.saturating_mul(SNAPSHOT_TIMES).max(SNAPSHOT_BYTES).min(self.log / 8).max(size).max(1)
    }
}
