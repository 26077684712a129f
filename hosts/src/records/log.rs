//! A learner's log: one record for each instance, from 1, with no gaps.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use paxlab_wire::internal::Instance;

use super::medium::Medium;
use super::{Format, Reader, RecordError, Writer, take};

/// The format of logs.
pub const LOG: Format = Format { magic: *b"paxlabLG", version: 1 };
/// Instances between two entries of the index.
const STRIDE: u64 = 256;
/// So many of the newest values can be recognised without reading.
const REMEMBERED: usize = 1 << 16;

/// Where the learner `name` keeps its log.
pub fn log_path(records: &Path, name: &str) -> PathBuf {
    records.join(format!("{name}.log"))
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

impl<'a> Entry<'a> {
    /// Reads a record's body.
    pub fn parse(mut body: &'a [u8]) -> Option<Entry<'a>> {
        let (instance, ran, digest) =
            (take::<8>(&mut body)?, take::<1>(&mut body)?, take::<4>(&mut body)?);
        Some(Entry {
            instance: Instance(instance),
            ran: ran != 0,
            digest: digest as u32,
            value: body,
        })
    }

    /// Appends a record's body.
    pub fn write(&self, body: &mut Vec<u8>) {
        body.extend_from_slice(&self.instance.0.to_le_bytes());
        body.push(self.ran.into());
        body.extend_from_slice(&self.digest.to_le_bytes());
        body.extend_from_slice(self.value);
    }
}

pub(crate) struct Log {
    medium: Arc<dyn Medium>,
    writer: Writer,
    last: Instance,
    /// The offsets of instances 1, 1 + `STRIDE`, and so on.
    index: Vec<u64>,
    /// Where the last read ended, since peers read in order.
    bookmark: (Instance, u64),
    /// The CRC-32 of each value that was lately appended.
    recent: VecDeque<u32>,
}

impl Log {
    /// Passes each entry to `replay`, and cuts off a torn tail.
    pub(crate) fn open(
        medium: Arc<dyn Medium>,
        mut replay: impl FnMut(Entry<'_>),
    ) -> Result<Log, RecordError> {
        let mut reader = Reader::new(medium.clone(), LOG, 0);
        let (mut last, mut index) = (Instance(0), Vec::new());
        loop {
            let offset = reader.offset();
            let in_order = |body| Entry::parse(body).filter(|entry| entry.instance == last.next());
            let Some(entry) = reader.next(in_order)? else { break };
            if last.0.is_multiple_of(STRIDE) {
                index.push(offset);
            }
            last = entry.instance;
            replay(entry);
        }
        medium.truncate(reader.offset())?;
        let writer = Writer::new(medium.clone(), LOG, reader.offset());
        Ok(Log { medium, writer, last, index, bookmark: (Instance(1), 0), recent: VecDeque::new() })
    }

    pub(crate) fn last(&self) -> Instance {
        self.last
    }

    pub(crate) fn append(&mut self, entry: Entry<'_>) {
        let offset = self.writer.push(|body| entry.write(body));
        if self.last.0.is_multiple_of(STRIDE) {
            self.index.push(offset);
        }
        self.last = entry.instance;
        if self.recent.len() == REMEMBERED {
            self.recent.pop_front();
        }
        self.recent.push_back(crc32fast::hash(entry.value));
    }

    /// The value of a flushed instance, if it can be read.
    pub(crate) fn value(&mut self, instance: Instance) -> Option<Vec<u8>> {
        let mut value = None;
        let _ = self.read(instance, |entry| {
            value = Some(entry.value.to_vec());
            false
        });
        value
    }

    /// Whether the log has another value than `value` for `instance`, which it must reach.
    pub(crate) fn contradicts(&mut self, instance: Instance, value: &[u8]) -> bool {
        match self.recent.iter().nth_back((self.last.0 - instance.0) as usize) {
            Some(sum) => *sum != crc32fast::hash(value),
            None => instance.0 > 0 && self.value(instance).is_some_and(|logged| logged != value),
        }
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }

    /// Passes flushed entries from `from` on to `each`, until it returns false.
    pub(crate) fn read(
        &mut self,
        from: Instance,
        mut each: impl FnMut(Entry<'_>) -> bool,
    ) -> Result<(), RecordError> {
        let indexed = self.index.get((from.previous().0 / STRIDE) as usize);
        let Some(indexed) = indexed.filter(|_| from <= self.last) else { return Ok(()) };
        let offset = if self.bookmark.0 <= from { self.bookmark.1.max(*indexed) } else { *indexed };
        let mut reader = Reader::new(self.medium.clone(), LOG, offset);
        while let Some(entry) = reader.next(Entry::parse)? {
            if entry.instance >= from && !each(entry) {
                self.bookmark = (entry.instance.next(), reader.offset());
                break;
            }
        }
        Ok(())
    }
}
