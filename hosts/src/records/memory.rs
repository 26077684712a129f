//! A folder in memory, for the simulator. It can fail at any step, and lose its power.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use super::lock;
use super::medium::{Access, Folder, Medium};

/// What a disk writes whole or not at all. It is small, so that short records tear too.
const SECTOR: usize = 64;

/// How many more changes succeed, if not all do, and whether one has failed.
#[derive(Default)]
struct Fuse {
    steps: Option<u32>,
    blown: bool,
}

fn step(fuse: &Mutex<Fuse>) -> io::Result<()> {
    let mut fuse = lock(fuse);
    fuse.blown = fuse.steps == Some(0);
    fuse.steps = fuse.steps.map(|steps| steps.saturating_sub(1));
    if fuse.blown { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
}

#[derive(Default)]
struct Contents {
    now: Vec<u8>,
    synced: Vec<u8>,
    /// The two are equal up to here.
    clean: usize,
}

struct MemoryFile {
    contents: Mutex<Contents>,
    fuse: Arc<Mutex<Fuse>>,
}

type Names = BTreeMap<String, Arc<MemoryFile>>;

/// One step: a name that goes, and a name that comes.
type Change = (Option<String>, Option<(String, Arc<MemoryFile>)>);

fn apply(names: &mut Names, (goes, comes): Change) {
    goes.and_then(|name| names.remove(&name));
    names.extend(comes);
}

#[derive(Default)]
struct Listing {
    now: Names,
    /// The names as they were last synced, and the changes since.
    durable: Option<(Names, Vec<Change>)>,
}

/// Files in memory.
#[derive(Default)]
pub struct MemoryFolder {
    listing: Mutex<Listing>,
    fuse: Arc<Mutex<Fuse>>,
}

impl MemoryFolder {
    /// One that keeps track of what is synced, for [`MemoryFolder::cut_power`].
    pub fn tracking() -> MemoryFolder {
        let listing = Listing { durable: Some(Default::default()), ..Listing::default() };
        MemoryFolder { listing: Mutex::new(listing), fuse: Arc::default() }
    }

    /// Lets so many more changes succeed, or with `None` all.
    pub fn fail_after(&self, steps: Option<u32>) {
        *lock(&self.fuse) = Fuse { steps, blown: false };
    }

    /// Whether the last change failed.
    pub fn has_failed(&self) -> bool {
        lock(&self.fuse).blown
    }

    /// Keeps what was synced, and any selection of the other sectors, sizes and changes of name.
    pub fn cut_power(&self, rng: &mut Rng) {
        let (mut listing, odds) = (lock(&self.listing), rng.u8(..=4));
        let mut survives = || rng.u8(..4) < odds;
        let (mut names, changes) = listing.durable.take().unwrap_or_default();
        changes.into_iter().filter(|_| survives()).for_each(|change| apply(&mut names, change));
        for file in names.values() {
            let Contents { now, synced, clean } = &mut *lock(&file.contents);
            synced.resize(if survives() { now.len() } else { synced.len() }, 0);
            let sectors = synced.chunks_mut(SECTOR).zip(now.chunks(SECTOR)).skip(*clean / SECTOR);
            for (old, new) in sectors.filter(|_| survives()) {
                old.iter_mut().zip(new).for_each(|(old, new)| *old = *new);
            }
            now.clone_from(synced);
            *clean = now.len();
        }
        *listing = Listing { now: names.clone(), durable: Some((names, Vec::new())) };
    }

    fn change(&self, change: Change) -> io::Result<()> {
        step(&self.fuse)?;
        let mut listing = lock(&self.listing);
        listing.durable.iter_mut().for_each(|(_, changes)| changes.push(change.clone()));
        apply(&mut listing.now, change);
        Ok(())
    }

    fn file(&self, name: &str) -> io::Result<Arc<MemoryFile>> {
        lock(&self.listing).now.get(name).cloned().ok_or(io::ErrorKind::NotFound.into())
    }
}

impl Folder for MemoryFolder {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(lock(&self.listing).now.keys().cloned().collect())
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn Medium>> {
        if access != Access::Read && self.file(name).is_err() {
            let file = MemoryFile { contents: Mutex::default(), fuse: self.fuse.clone() };
            self.change((None, Some((name.into(), Arc::new(file)))))?;
        }
        Ok(self.file(name)?)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change((Some(from.into()), Some((to.into(), self.file(from)?))))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.file(name).and_then(|_| self.change((Some(name.into()), None)))
    }

    fn sync(&self) -> io::Result<()> {
        step(&self.fuse)?;
        let Listing { now, durable } = &mut *lock(&self.listing);
        durable.iter_mut().for_each(|durable| *durable = (now.clone(), Vec::new()));
        Ok(())
    }
}

impl MemoryFile {
    fn changed_from(&self, offset: u64) -> MutexGuard<'_, Contents> {
        let mut contents = lock(&self.contents);
        contents.clean = contents.clean.min(offset as usize);
        contents
    }
}

impl Medium for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(lock(&self.contents).now.len() as u64)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let contents = lock(&self.contents);
        io::Read::read(&mut contents.now.get(offset as usize..).unwrap_or_default(), buffer)
    }

    /// The write that fails first is done by half.
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let had_failed = lock(&self.fuse).blown;
        let outcome = step(&self.fuse);
        let len = if outcome.is_ok() { bytes.len() } else { bytes.len() / 2 };
        if !had_failed {
            let mut contents = self.changed_from(offset);
            let mut cursor = io::Cursor::new(&mut contents.now);
            cursor.set_position(offset);
            io::Write::write_all(&mut cursor, &bytes[..len])?;
        }
        outcome
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        step(&self.fuse).map(|()| self.changed_from(size).now.truncate(size as usize))
    }

    fn sync(&self) -> io::Result<()> {
        step(&self.fuse)?;
        let Contents { now, synced, clean } = &mut *lock(&self.contents);
        synced.truncate(*clean);
        synced.extend_from_slice(&now[*clean..]);
        *clean = now.len();
        Ok(())
    }
}
