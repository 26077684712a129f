//! Files that are replaced whole or not at all: one record that describes a body, and the body.

use std::io;
use std::sync::Arc;

use super::medium::{Access, Folder, Medium, fill};
use super::{Format, Reader, RecordError, Writer, take};

/// An open one. It stays readable when its file is replaced.
#[derive(Clone)]
pub struct Whole {
    medium: Arc<dyn Medium>,
    /// What its writer said of the body.
    pub head: Vec<u8>,
    start: u64,
    /// The body's length.
    pub len: u64,
    pub(crate) checksum: u32,
}

impl Whole {
    /// Replaces the file `name`. With `sync`, that outlives the power.
    pub fn write(
        folder: &dyn Folder,
        name: &str,
        format: Format,
        [head, body]: [&[u8]; 2],
        sync: bool,
    ) -> io::Result<Whole> {
        let (draft, len, checksum) =
            (format!("{name}+new"), body.len() as u64, crc32fast::hash(body));
        let medium = folder.open(&draft, Access::Write)?;
        medium.truncate(0)?;
        let mut writer = Writer::new(medium.clone(), format, 0);
        writer.push(|bytes| {
            bytes.extend([&len.to_le_bytes(), &checksum.to_le_bytes()[..], head].concat())
        });
        writer.flush()?;
        medium.write(body, writer.end())?;
        if sync {
            medium.sync()?;
        }
        folder.rename(&draft, name)?;
        if sync {
            folder.sync()?;
        }
        Ok(Whole { medium, head: head.into(), start: writer.end(), len, checksum })
    }

    /// The file `name`, if there is one.
    pub fn open(
        folder: &dyn Folder,
        name: &str,
        format: Format,
    ) -> Result<Option<Whole>, RecordError> {
        let Some(medium) = folder.find(name)? else { return Ok(None) };
        let mut reader = Reader::new(medium.clone(), format, 0);
        let described = reader.next(|mut rest| {
            Some((take::<8>(&mut rest)?, take::<4>(&mut rest)? as u32, rest.to_vec()))
        })?;
        let (start, size) = (reader.offset(), medium.size()?);
        match described {
            Some((len, checksum, head)) if len == size - start => {
                Ok(Some(Whole { medium, head, start, len, checksum }))
            }
            _ => Err(RecordError::Damaged(size)),
        }
    }

    /// As much of the body as there is from `offset` on, up to `most` bytes.
    pub(crate) fn part(&self, offset: u64, most: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; most.min(self.len.saturating_sub(offset)) as usize];
        fill(&*self.medium, &mut bytes, self.start + offset.min(self.len)).map(|_| bytes)
    }

    /// The body, if it is intact.
    pub fn body(&self) -> Result<Vec<u8>, RecordError> {
        let body = self.part(0, self.len)?;
        let is_intact = crc32fast::hash(&body) == self.checksum;
        is_intact.then_some(body).ok_or(RecordError::Damaged(self.start))
    }
}
