//! What a replica has run and answered ahead of its log. The check needs it for the requests that
//! were acknowledged and are not committed yet. The protocol never reads it.

use std::io;
use std::sync::Arc;

use paxlab_wire::internal::{Instance, Round};

use super::medium::{Access, Folder, Medium};
use super::{Format, Reader, RecordError, Writer, take};

const FORMAT: Format = Format { magic: *b"paxlabSP", version: 1 };

/// One speculative entry. After a rollback, a later one may be for the same instance.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Speculated<V = Vec<u8>> {
    /// The instance that the replica gave it.
    pub instance: Instance,
    /// The fast round of that vote.
    pub round: Round,
    /// Whether the value is a batch that ran here, and not a repeat.
    pub ran: bool,
    /// The value, without padding.
    pub value: V,
}

/// The file of them, open for writing.
pub struct Speculative {
    folder: Arc<dyn Folder>,
    name: String,
    /// Nothing until the file has been written afresh.
    writer: Option<Writer>,
    /// How much it may grow between two such times.
    growth: u64,
    limit: u64,
}

fn push(writer: &mut Writer, entry: &Speculated<impl AsRef<[u8]>>) {
    writer.push(|body| {
        body.extend(entry.instance.0.to_le_bytes());
        body.extend(entry.round.0.to_le_bytes());
        body.push(entry.ran.into());
        body.extend_from_slice(entry.value.as_ref());
    });
}

fn parse(mut body: &[u8]) -> Option<Speculated<&[u8]>> {
    let rest = &mut body;
    let (instance, round) = (Instance(take::<8>(rest)?), Round(take::<4>(rest)? as u32));
    Some(Speculated { instance, round, ran: take::<1>(rest)? == 1, value: rest })
}

impl Speculative {
    /// What its name adds to that of the log.
    pub const ENDING: &str = "+speculative";

    /// The entries above `committed`, in the order of their writing.
    pub fn read(
        file: Arc<dyn Medium>,
        committed: Instance,
    ) -> Result<Vec<Speculated>, RecordError> {
        let (mut reader, mut entries) = (Reader::new(file, FORMAT, 0), Vec::new());
        while let Some(Speculated { instance, round, ran, value }) = reader.next(parse)? {
            if instance > committed {
                entries.push(Speculated { instance, round, ran, value: value.into() });
            }
        }
        Ok(entries)
    }

    pub(crate) fn new(folder: Arc<dyn Folder>, log: &str, growth: u64) -> Speculative {
        let name = format!("{log}{}", Speculative::ENDING);
        Speculative { folder, name, writer: None, growth, limit: 0 }
    }

    /// Makes ready for more entries. If the file is long, or a write has failed, that replaces it
    /// with one that has only the entries above `committed`, which the log must reach.
    pub(crate) fn prepare(&mut self, committed: Instance) -> Result<(), RecordError> {
        if self.writer.as_ref().is_some_and(|writer| writer.end() < self.limit) {
            return Ok(());
        }
        self.writer = None;
        let old = self.folder.find(&self.name)?.map(|file| Speculative::read(file, committed));
        let draft = format!("{}+new", self.name);
        let medium = self.folder.open(&draft, Access::Write)?;
        medium.truncate(0)?;
        let mut writer = Writer::new(medium, FORMAT, 0);
        old.transpose()?.iter().flatten().for_each(|entry| push(&mut writer, entry));
        writer.flush()?;
        self.folder.rename(&draft, &self.name)?;
        (self.limit, self.writer) = (2 * writer.end() + self.growth, Some(writer));
        Ok(())
    }

    pub(crate) fn push(&mut self, entry: &Speculated<&[u8]>) {
        self.writer.iter_mut().for_each(|writer| push(writer, entry));
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        let flushed = self.writer.as_mut().map_or(Ok(()), Writer::flush);
        flushed.inspect_err(|_| self.writer = None)
    }
}
