//! Files of checksummed records: the framing that logs and histories share.
//!
//! A file starts with eight bytes of magic and a version. A record is its length, the checksum of
//! its body, the checksum of those two, and the body. All numbers are little-endian.

pub(crate) mod budget;
pub(crate) mod chain;
pub(crate) mod conflict;
pub(crate) mod gauge;
pub(crate) mod history;
pub(crate) mod log;
pub(crate) mod medium;
pub(crate) mod memory;
pub(crate) mod snapshot;
pub(crate) mod speculative;
pub(crate) mod whole;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use medium::{Medium, fill};

const FILE_HEADER: usize = 12;
const RECORD_HEADER: usize = 12;
/// Far above any real record. It bounds what a reader holds.
const MAX_RECORD: usize = 1 << 20;
const READ_AHEAD: usize = 64 << 10;

/// A kind of record file.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// What the file starts with.
    pub magic: [u8; 8],
    /// The one that is written. Those before it are read too.
    pub version: u32,
}

/// Why a record file cannot be read on.
#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    /// Bytes before the tail fail their checksum, or make no sense.
    #[error("damaged at byte {0}")]
    Damaged(u64),
    /// A segment is gone.
    #[error("missing its bytes from {0} to {1}")]
    Gone(u64, u64),
    /// A later paxlab wrote it.
    #[error("in format version {0}, which this paxlab does not know; upgrade paxlab")]
    Version(u32),
    /// The medium failed.
    #[error("unreadable: {0}")]
    Io(#[from] io::Error),
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes a little-endian number off the front of `bytes`.
fn take<const N: usize>(bytes: &mut &[u8]) -> Option<u64> {
    let (number, rest) = bytes.split_first_chunk::<N>()?;
    *bytes = rest;
    Some(number.iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte)))
}

/// The length and checksum in a record header, if the header is intact.
fn parse_header(bytes: &[u8]) -> Option<(usize, u32)> {
    let mut rest = bytes;
    let (len, body, own) = (take::<4>(&mut rest)?, take::<4>(&mut rest)?, take::<4>(&mut rest)?);
    (len as usize <= MAX_RECORD && own as u32 == crc32fast::hash(&bytes[..8]))
        .then_some((len as usize, body as u32))
}

/// Appends records. They reach the medium at [`Writer::flush`], all in one write.
pub struct Writer {
    medium: Arc<dyn Medium>,
    written: u64,
    pending: Vec<u8>,
}

impl Writer {
    /// Goes on after the first `written` bytes of `medium`; 0 starts a new file.
    pub fn new(medium: Arc<dyn Medium>, format: Format, written: u64) -> Writer {
        let header = [&format.magic[..], &format.version.to_le_bytes()].concat();
        Writer { medium, written, pending: if written == 0 { header } else { Vec::new() } }
    }

    /// The offset of the next record.
    pub fn end(&self) -> u64 {
        self.written + self.pending.len() as u64
    }

    /// Adds a record whose body `fill` appends.
    pub fn push(&mut self, fill: impl FnOnce(&mut Vec<u8>)) {
        let start = self.pending.len();
        self.pending.extend_from_slice(&[0; RECORD_HEADER]);
        fill(&mut self.pending);
        let (header, body) = self.pending[start..].split_at_mut(RECORD_HEADER);
        header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        header[4..8].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        let own = crc32fast::hash(&header[..8]);
        header[8..].copy_from_slice(&own.to_le_bytes());
    }

    /// Writes what is pending. After a failure it is all still pending.
    pub fn flush(&mut self) -> io::Result<()> {
        self.flush_and(|_| Ok(()))
    }

    /// The same, where a write counts only if `then` succeeds on its end. A sync that failed may
    /// have dropped the pages, so it is not enough to sync again.
    pub(crate) fn flush_and(&mut self, then: impl FnOnce(u64) -> io::Result<()>) -> io::Result<()> {
        if !self.pending.is_empty() {
            self.medium.write(&self.pending, self.written)?;
            then(self.end())?;
            self.written = self.end();
            self.pending.clear();
        }
        Ok(())
    }
}

/// Reads records in order. A torn tail reads as the end, and a later call sees it completed.
pub struct Reader {
    medium: Arc<dyn Medium>,
    format: Format,
    /// The offset of the next record, which starts at `buffer[at]`.
    offset: u64,
    buffer: Vec<u8>,
    at: usize,
    /// The length of the last record's body, which ends at `buffer[at]`.
    len: usize,
    synced: u64,
}

impl Reader {
    /// Starts at `offset`: 0, or where a record starts.
    pub fn new(medium: Arc<dyn Medium>, format: Format, offset: u64) -> Reader {
        Reader { medium, format, offset, buffer: Vec::new(), at: 0, len: 0, synced: u64::MAX }
    }

    /// For a file that was synced up to here. A power cut may have left the rest with holes, so
    /// there any damage is the end. Before it, even the end is damage.
    pub fn synced_to(self, offset: Option<u64>) -> Reader {
        Reader { synced: offset.unwrap_or(u64::MAX), ..self }
    }

    /// Where the last whole record ended.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next `len` bytes, or as many as there are.
    fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        if self.buffer.len() - self.at < len {
            // Read afresh: a restarted writer may have replaced a torn tail.
            let left = self.medium.size()?.saturating_sub(self.offset);
            self.buffer
                .resize((len + READ_AHEAD).min(usize::try_from(left).unwrap_or(usize::MAX)), 0);
            let filled = fill(&*self.medium, &mut self.buffer, self.offset)?;
            self.buffer.truncate(filled);
            self.at = 0;
        }
        Ok(&self.buffer[self.at..self.buffer.len().min(self.at + len)])
    }

    fn skip(&mut self, len: usize) {
        self.at += len;
        self.offset += len as u64;
    }

    /// The next record, as `parse` reads its body.
    pub fn next<'a, T>(
        &'a mut self,
        parse: impl FnOnce(&'a [u8]) -> Option<T>,
    ) -> Result<Option<T>, RecordError> {
        if self.advance()? { self.parsed(parse).map(Some) } else { Ok(None) }
    }

    /// The record that [`Reader::advance`] has just read.
    pub fn parsed<'a, T>(
        &'a self,
        parse: impl FnOnce(&'a [u8]) -> Option<T>,
    ) -> Result<T, RecordError> {
        let start = self.offset - (RECORD_HEADER + self.len) as u64;
        parse(&self.buffer[self.at - self.len..self.at]).ok_or(RecordError::Damaged(start))
    }

    /// Reads a record. Returns false at the end.
    pub fn advance(&mut self) -> Result<bool, RecordError> {
        let read = self.frame();
        if let Ok(true) = read {
            return read;
        }
        self.buffer.truncate(self.at);
        match (read, self.medium.resumes(self.offset)) {
            (Ok(_) | Err(RecordError::Damaged(_)), _) if self.offset >= self.synced => Ok(false),
            (Ok(_), Some(next)) => Err(RecordError::Gone(self.offset, next)),
            (Ok(_), None) if self.synced != u64::MAX => Err(RecordError::Damaged(self.offset)),
            (read, _) => read,
        }
    }

    /// Goes on at `offset`, where a record starts.
    pub fn seek(&mut self, offset: u64) {
        (self.offset, self.at, self.len) = (offset, 0, 0);
        self.buffer.clear();
    }

    fn frame(&mut self) -> Result<bool, RecordError> {
        if self.offset == 0 {
            let Format { magic, version } = self.format;
            let header = self.peek(FILE_HEADER)?;
            if !magic.starts_with(&header[..header.len().min(magic.len())]) {
                return Err(RecordError::Damaged(0));
            }
            match header.get(magic.len()..).and_then(|mut rest| take::<4>(&mut rest)) {
                None => return Ok(false),
                Some(found) if !(1..=version.into()).contains(&found) => {
                    return Err(RecordError::Version(found as u32));
                }
                Some(_) => self.skip(FILE_HEADER),
            }
        }
        let damaged = RecordError::Damaged(self.offset);
        let Some((len, checksum)) = parse_header(self.peek(RECORD_HEADER)?) else {
            // Junk is a torn tail only if no record follows it.
            let rest = self.peek(MAX_RECORD)?;
            // It was the end at the first look, and the writer has gone on since.
            if parse_header(rest).is_some() {
                return Ok(false);
            }
            let followed =
                rest.windows(RECORD_HEADER).skip(1).any(|bytes| parse_header(bytes).is_some());
            return if followed || rest.len() == MAX_RECORD { Err(damaged) } else { Ok(false) };
        };
        let record = self.peek(RECORD_HEADER + len)?;
        if record.len() < RECORD_HEADER + len {
            return Ok(false);
        }
        if crc32fast::hash(&record[RECORD_HEADER..]) != checksum {
            return Err(damaged);
        }
        self.skip(RECORD_HEADER + len);
        self.len = len;
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::log::LOG;
    use super::medium::{Access, Folder};
    use super::memory::MemoryFolder;
    use super::*;

    fn holding(bytes: &[u8]) -> Arc<dyn Medium> {
        let medium = MemoryFolder::default().open("file", Access::Write).unwrap();
        medium.write(bytes, 0).unwrap();
        medium
    }

    fn file() -> Vec<u8> {
        let medium = holding(&[]);
        let mut writer = Writer::new(medium.clone(), LOG, 0);
        for body in ["one", "two", "three"] {
            writer.push(|bytes| bytes.extend(body.bytes()));
        }
        writer.flush().unwrap();
        let mut bytes = vec![0; writer.end() as usize];
        medium.read(&mut bytes, 0).unwrap();
        bytes
    }

    fn read(bytes: &[u8]) -> Result<Vec<Vec<u8>>, RecordError> {
        read_synced(bytes, None)
    }

    fn read_synced(bytes: &[u8], synced: Option<u64>) -> Result<Vec<Vec<u8>>, RecordError> {
        let mut reader = Reader::new(holding(bytes), LOG, 0).synced_to(synced);
        std::iter::from_fn(|| reader.next(|body| Some(body.to_vec())).transpose()).collect()
    }

    #[test]
    fn a_cut_anywhere_leaves_the_whole_records() {
        let bytes = file();
        for len in 0..=bytes.len() {
            let whole = [27, 42, 59].iter().filter(|end| **end <= len).count();
            assert_eq!(read(&bytes[..len]).unwrap().len(), whole, "cut at {len}");
        }
        assert_eq!(read(&[&bytes[..], &[0; 40]].concat()).unwrap().len(), 3);
    }

    /// A file whose writer shows the rest after the first look at its size.
    struct Growing(Arc<dyn Medium>, Mutex<Option<u64>>);

    impl Medium for Growing {
        fn size(&self) -> io::Result<u64> {
            lock(&self.1).take().map_or_else(|| self.0.size(), Ok)
        }
        fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
            self.0.read(buffer, offset)
        }
        fn write(&self, _: &[u8], _: u64) -> io::Result<()> {
            unreachable!()
        }
        fn truncate(&self, _: u64) -> io::Result<()> {
            unreachable!()
        }
        fn sync(&self) -> io::Result<()> {
            unreachable!()
        }
    }

    #[test]
    fn a_file_that_grows_while_its_end_is_read_is_not_damaged() {
        for size in 12..=59 {
            let growing = Growing(holding(&file()), Mutex::new(Some(size)));
            let mut reader = Reader::new(Arc::new(growing), LOG, 12);
            let bodies = (0..5).filter_map(|_| reader.next(|body| Some(body.to_vec())).unwrap());
            assert_eq!(Vec::from_iter(bodies).concat(), b"onetwothree", "from {size} bytes");
        }
    }

    #[test]
    fn a_hole_is_the_end_only_past_what_was_synced() {
        let mut bytes = file();
        assert!(matches!(read_synced(&bytes[..42], Some(59)), Err(RecordError::Damaged(42))));
        bytes[27..42].fill(0);
        assert_eq!(read_synced(&bytes, Some(27)).unwrap(), [b"one"]);
        for synced in [None, Some(42)] {
            assert!(matches!(read_synced(&bytes, synced), Err(RecordError::Damaged(27))));
        }
    }

    #[test]
    fn a_flipped_bit_is_never_read_as_data() {
        for at in 0..file().len() {
            let mut bytes = file();
            bytes[at] ^= 0x10;
            match read(&bytes) {
                Ok(records) => {
                    assert!((42..54).contains(&at) && records == [b"one", b"two"], "byte {at}")
                }
                Err(RecordError::Version(_)) => assert!((8..12).contains(&at)),
                Err(error) => assert!(matches!(error, RecordError::Damaged(_))),
            }
        }
    }
}
