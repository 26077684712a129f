//! Where records are kept: files in a folder, or memory in the simulator.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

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
    /// Makes what was written outlive the power.
    fn sync(&self) -> io::Result<()>;
    /// Where they go on, if some after `offset` are gone.
    fn resumes(&self, _offset: u64) -> Option<u64> {
        None
    }
}

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    /// It must exist.
    Read,
    /// It is made if need be.
    Write,
    /// The same, and a second writer is kept off it.
    Alone,
}

/// Files by name.
pub trait Folder: Send + Sync {
    /// Their names, in any order.
    fn list(&self) -> io::Result<Vec<String>>;
    /// A file, which stays usable when it is renamed or removed.
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn Medium>>;
    /// Replaces `to` in one step.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Takes a name away.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the names as they are now outlive the power.
    fn sync(&self) -> io::Result<()>;

    /// A file to read, if there is one of that name.
    fn find(&self, name: &str) -> io::Result<Option<Arc<dyn Medium>>> {
        match self.open(name, Access::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        }
    }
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

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

/// A folder of the file system.
#[derive(Debug)]
pub struct Disk(pub PathBuf);

impl Disk {
    /// Makes the folder if need be. With `sync`, the way to it outlives the power.
    pub(crate) fn make(path: &Path, sync: bool) -> io::Result<Arc<dyn Folder>> {
        fs::create_dir_all(path)?;
        for parent in path.canonicalize()?.ancestors().skip(1).filter(|_| sync) {
            // One that cannot be read or synced was not made for this node.
            let _ = File::open(parent).and_then(|parent| parent.sync_all());
        }
        Ok(Arc::new(Disk(path.into())))
    }
}

impl Folder for Disk {
    fn list(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.0)?.map(|entry| entry.map(name)).collect()
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn Medium>> {
        let (path, writes) = (self.0.join(name), access != Access::Read);
        let file =
            File::options().read(true).write(writes).create(writes).truncate(false).open(path)?;
        if access == Access::Alone {
            file.try_lock().map_err(|_| io::Error::other("another process is writing it"))?;
        }
        Ok(Arc::new(file))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.0)?.sync_all()
    }
}

/// Fills as much of `buffer` as there is from `offset` on. Returns how much that was.
pub(crate) fn fill(medium: &dyn Medium, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match medium.read(&mut buffer[filled..], offset + filled as u64)? {
            0 => break,
            read => filled += read,
        }
    }
    Ok(filled)
}
