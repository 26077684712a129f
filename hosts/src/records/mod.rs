//! Files of checksummed records: the framing that logs and histories share.
//!
//! A file starts with eight bytes of magic and a version. A record is its length, the checksum of
//! its body, the checksum of those two, and the body. All numbers are little-endian.

pub(crate) mod conflict;
pub(crate) mod history;
pub(crate) mod log;
pub(crate) mod medium;

use std::io;
use std::sync::Arc;

use medium::Medium;

const FILE_HEADER: usize = 12;
const RECORD_HEADER: usize = 12;
/// Far above any real record. It bounds what a reader holds.
const MAX_RECORD: usize = 1 << 20;
const READ_AHEAD: usize = 64 << 10;

/// A kind of record file.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    magic: [u8; 8],
    version: u32,
}

/// Why a record file cannot be read on.
#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    /// Bytes before the tail fail their checksum, or make no sense.
    #[error("damaged at byte {0}")]
    Damaged(u64),
    /// A later paxlab wrote it.
    #[error("in format version {0}, which this paxlab does not know; upgrade paxlab")]
    Version(u32),
    /// The medium failed.
    #[error("unreadable: {0}")]
    Io(#[from] io::Error),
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

    /// Adds a record whose body `fill` appends. Returns the record's offset.
    pub fn push(&mut self, fill: impl FnOnce(&mut Vec<u8>)) -> u64 {
        let start = self.pending.len();
        self.pending.extend_from_slice(&[0; RECORD_HEADER]);
        fill(&mut self.pending);
        let (header, body) = self.pending[start..].split_at_mut(RECORD_HEADER);
        header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        header[4..8].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        let own = crc32fast::hash(&header[..8]);
        header[8..].copy_from_slice(&own.to_le_bytes());
        self.written + start as u64
    }

    /// Writes what is pending. After a failure it is all still pending.
    pub fn flush(&mut self) -> io::Result<()> {
        if !self.pending.is_empty() {
            self.medium.write(&self.pending, self.written)?;
            self.written += self.pending.len() as u64;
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
}

impl Reader {
    /// Starts at `offset`: 0, or where a record starts.
    pub fn new(medium: Arc<dyn Medium>, format: Format, offset: u64) -> Reader {
        Reader { medium, format, offset, buffer: Vec::new(), at: 0 }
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
            let mut filled = 0;
            while filled < self.buffer.len() {
                match self.medium.read(&mut self.buffer[filled..], self.offset + filled as u64)? {
                    0 => self.buffer.truncate(filled),
                    read => filled += read,
                }
            }
            self.at = 0;
        }
        Ok(&self.buffer[self.at..self.buffer.len().min(self.at + len)])
    }

    fn skip(&mut self, len: usize) {
        self.at += len;
        self.offset += len as u64;
    }

    fn end<T>(&mut self) -> Result<Option<T>, RecordError> {
        self.buffer.truncate(self.at);
        Ok(None)
    }

    /// The next record, as `parse` reads its body.
    pub fn next<'a, T>(
        &'a mut self,
        parse: impl FnOnce(&'a [u8]) -> Option<T>,
    ) -> Result<Option<T>, RecordError> {
        if self.offset == 0 {
            let Format { magic, version } = self.format;
            let header = self.peek(FILE_HEADER)?;
            if !magic.starts_with(&header[..header.len().min(magic.len())]) {
                return Err(RecordError::Damaged(0));
            }
            match header.get(magic.len()..).and_then(|mut rest| take::<4>(&mut rest)) {
                None => return self.end(),
                Some(found) if found != u64::from(version) => {
                    return Err(RecordError::Version(found as u32));
                }
                Some(_) => self.skip(FILE_HEADER),
            }
        }
        let damaged = RecordError::Damaged(self.offset);
        let Some((len, checksum)) = parse_header(self.peek(RECORD_HEADER)?) else {
            // Junk is a torn tail only if no record follows it.
            let rest = self.peek(MAX_RECORD)?;
            let followed =
                rest.windows(RECORD_HEADER).skip(1).any(|bytes| parse_header(bytes).is_some());
            return if followed || rest.len() == MAX_RECORD { Err(damaged) } else { self.end() };
        };
        let record = self.peek(RECORD_HEADER + len)?;
        if record.len() < RECORD_HEADER + len {
            return self.end();
        }
        if crc32fast::hash(&record[RECORD_HEADER..]) != checksum {
            return Err(damaged);
        }
        self.skip(RECORD_HEADER + len);
        parse(&self.buffer[self.at - len..self.at]).map(Some).ok_or(damaged)
    }
}

#[cfg(test)]
mod tests {
    use super::log::LOG;
    use super::medium::MemoryFile;
    use super::*;

    fn file() -> Vec<u8> {
        let medium = Arc::new(MemoryFile::default());
        let mut writer = Writer::new(medium.clone(), LOG, 0);
        for body in ["one", "two", "three"] {
            writer.push(|bytes| bytes.extend(body.bytes()));
        }
        writer.flush().unwrap();
        medium.bytes().clone()
    }

    fn read(bytes: &[u8]) -> Result<Vec<Vec<u8>>, RecordError> {
        let medium = Arc::new(MemoryFile::default());
        medium.bytes().extend(bytes);
        let mut reader = Reader::new(medium, LOG, 0);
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
