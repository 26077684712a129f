//! A learner's log: one record for each instance in order, and one for each snapshot. It skips
//! instances only where the learner took a peer's snapshot.

use paxlab_wire::internal::{Instance, Stamp};

use super::{Format, take};

/// The format of logs. Version 1 has no snapshots.
pub const LOG: Format = Format { magic: *b"paxlabLG", version: 2 };

/// The name of the log of the learner `name`.
pub fn log_name(name: &str) -> String {
    format!("{name}.log")
}

/// What a learner did with one instance.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry<'a> {
    /// The instance.
    pub instance: Instance,
    /// Whether the value is a batch that ran here, and not a repeat.
    pub ran: bool,
    /// The CRC-32 of the responses, so that replicas that drift apart show it.
    pub digest: u32,
    /// The chosen value, without padding.
    pub value: &'a [u8],
}

impl Entry<'_> {
    /// The running checksum of a log, from what it was before this entry. It starts at 0.
    pub fn lineage(&self, before: u32) -> u32 {
        let mut sum = crc32fast::Hasher::new_with_initial(before);
        sum.update(&(u64::from(self.digest) << 32 | u64::from(self.ran)).to_le_bytes());
        sum.update(self.value);
        sum.finalize()
    }
}

/// One record of a log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Line<'a> {
    /// The next instance.
    Entry(Entry<'a>),
    /// The learner saved a snapshot.
    Saved(Stamp),
    /// It restored its own or a peer's, and this is the state that it then had.
    Restored(Stamp),
}

impl<'a> Line<'a> {
    /// Reads a record's body.
    pub fn parse(mut body: &'a [u8]) -> Option<Line<'a>> {
        let rest = &mut body;
        let (instance, kind) = (Instance(take::<8>(rest)?), take::<1>(rest)?);
        let digest = take::<4>(rest)? as u32;
        if kind < 2 {
            return Some(Line::Entry(Entry { instance, ran: kind == 1, digest, value: rest }));
        }
        let stamp =
            Stamp { instance, digest, lineage: take::<4>(rest)? as u32, size: take::<8>(rest)? };
        [Line::Saved(stamp), Line::Restored(stamp)].get(kind as usize - 2).copied()
    }

    /// Appends a record's body.
    pub fn write(&self, body: &mut Vec<u8>) {
        let (kind, digest) = match self {
            Line::Entry(entry) => (entry.ran.into(), entry.digest),
            Line::Saved(stamp) => (2, stamp.digest),
            Line::Restored(stamp) => (3, stamp.digest),
        };
        body.extend(self.instance().0.to_le_bytes());
        body.push(kind);
        body.extend(digest.to_le_bytes());
        match self {
            Line::Entry(entry) => body.extend_from_slice(entry.value),
            Line::Saved(stamp) | Line::Restored(stamp) => {
                body.extend(stamp.lineage.to_le_bytes());
                body.extend(stamp.size.to_le_bytes());
            }
        }
    }

    /// The instance that it is about.
    pub fn instance(&self) -> Instance {
        match self {
            Line::Entry(Entry { instance, .. })
            | Line::Saved(Stamp { instance, .. })
            | Line::Restored(Stamp { instance, .. }) => *instance,
        }
    }
}
