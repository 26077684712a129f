//! Where records are kept: a file, or memory in the simulator.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Mutex, MutexGuard};

use paxlab_nic::internal::during;

use crate::error::{StartError, failed};

/// Bytes that outlive the process that writes them.
pub trait Medium: Send + Sync {
    /// How many there are.
    fn size(&self) -> io::Result<u64>;
    /// Reads some from `offset`; none at the end.
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Writes all of `bytes` at `offset`.
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Drops everything from `size` on.
    fn truncate(&self, size: u64) -> io::Result<()>;
}

impl Medium for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read_at(buffer, offset)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }
}

/// Opens or creates a record file, and keeps a second writer off it.
pub(crate) fn open_alone(path: &Path, must_be_new: bool) -> Result<File, StartError> {
    let open = || -> io::Result<File> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .create_new(must_be_new)
            .open(path)?;
        file.try_lock().map_err(|_| io::Error::other("another process is writing it"))?;
        Ok(file)
    };
    open().map_err(during(format_args!("open {}", path.display()))).map_err(failed)
}

/// A medium in memory.
#[derive(Debug, Default)]
pub struct MemoryFile(Mutex<Vec<u8>>);

impl MemoryFile {
    /// The bytes.
    pub fn bytes(&self) -> MutexGuard<'_, Vec<u8>> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

impl Medium for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.bytes().len() as u64)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        io::Read::read(&mut self.bytes().get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.truncate(offset)?;
        self.bytes().extend_from_slice(bytes);
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.bytes().truncate(size as usize);
        Ok(())
    }
}
