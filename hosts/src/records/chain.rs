//! One log or history as a chain of files, so that its old records can be freed.
//!
//! The first file has the record's name. Each later one adds `+OFFSET`, and starts with a whole
//! record. Offsets count from the start of the first, whatever has been freed.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::lock;
use super::medium::{Access, Folder, Medium};

/// The ending of a file that is never freed.
pub const EVIDENCE: &str = "+evidence";

/// The record that a file is a segment of, and the offset at which it starts.
pub fn segment_of(file: &str) -> Option<(&str, u64)> {
    let file = file.strip_suffix(EVIDENCE).unwrap_or(file);
    let (name, start) = file.split_once('+').unwrap_or((file, "0"));
    (name.ends_with(".log") || name.ends_with(".history")).then_some((name, start.parse().ok()?))
}

#[derive(Default)]
struct Segments {
    /// By offset, each with its file's name.
    open: BTreeMap<u64, (String, Arc<dyn Medium>)>,
    /// Those from this offset on may have changed since the last sync.
    unsynced: u64,
    names_synced: bool,
}

/// The segments that a record had when it was opened, and those that were written through this.
pub struct Chain {
    folder: Arc<dyn Folder>,
    name: String,
    segment_bytes: u64,
    segments: Mutex<Segments>,
}

impl Chain {
    /// To read the record `name`. `files` is the folder's list.
    pub fn open(folder: &Arc<dyn Folder>, files: &[String], name: &str) -> io::Result<Chain> {
        let mut segments = Segments::default();
        for file in files {
            if let Some((_, start)) = segment_of(file).filter(|(of, _)| *of == name) {
                // It may just have been freed.
                segments.open.extend(folder.find(file)?.map(|it| (start, (file.clone(), it))));
            }
        }
        let (folder, segments) = (folder.clone(), Mutex::new(segments));
        Ok(Chain { folder, name: name.into(), segment_bytes: u64::MAX, segments })
    }

    /// To write it alone, starting a new file once the last has `segment_bytes`.
    pub fn own(folder: &Arc<dyn Folder>, name: &str, segment_bytes: u64) -> io::Result<Chain> {
        let chain = Chain::open(folder, &folder.list()?, name)?;
        let last = lock(&chain.segments).open.pop_last().map(|(start, (file, _))| (start, file));
        let (start, file) = last.unwrap_or((0, name.into()));
        let medium = folder.open(&file, Access::Alone)?;
        lock(&chain.segments).open.insert(start, (file, medium));
        Ok(Chain { segment_bytes, ..chain })
    }

    /// Each segment's file and offsets, the oldest first.
    pub fn segments(&self) -> io::Result<Vec<(String, Range<u64>)>> {
        let segments = lock(&self.segments);
        let sized = segments.open.iter().map(|(start, (file, medium))| {
            medium.size().map(|size| (file.clone(), *start..start + size))
        });
        sized.collect()
    }

    /// Closes the files that end by `offset`, so that removing them gives their room back.
    pub(crate) fn release(&self, offset: u64) {
        let open = &mut lock(&self.segments).open;
        while open.keys().nth(1).is_some_and(|next| *next <= offset) {
            open.pop_first();
        }
    }
}

impl Medium for Chain {
    fn size(&self) -> io::Result<u64> {
        let segments = lock(&self.segments);
        segments.open.last_key_value().map_or(Ok(0), |(start, (_, last))| Ok(start + last.size()?))
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let segments = lock(&self.segments);
        let holder = segments.open.range(..=offset).next_back();
        holder.map_or(Ok(0), |(start, (_, medium))| medium.read(buffer, offset - start))
    }

    /// `offset` must be in the last segment, and where a record starts.
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut segments = lock(&self.segments);
        let last = segments.open.last_key_value().map_or(0, |(start, _)| *start);
        if offset - last >= self.segment_bytes {
            let file = format!("{}+{offset}", self.name);
            let medium = self.folder.open(&file, Access::Alone)?;
            segments.open.insert(offset, (file, medium));
            segments.names_synced = false;
        }
        let (start, (_, last)) = segments.open.last_key_value().ok_or(io::ErrorKind::NotFound)?;
        last.write(bytes, offset - start)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let open = &mut lock(&self.segments).open;
        let later = open.split_off(&(size + 1));
        later.values().rev().try_for_each(|(file, _)| self.folder.remove(file))?;
        let (start, (file, medium)) = open.iter_mut().next_back().ok_or(io::ErrorKind::NotFound)?;
        if !later.is_empty() {
            *medium = self.folder.open(file, Access::Alone)?;
        }
        medium.truncate(size - start)
    }

    fn sync(&self) -> io::Result<()> {
        let mut segments = lock(&self.segments);
        segments.open.range(segments.unsynced..).try_for_each(|(_, (_, medium))| medium.sync())?;
        if !segments.names_synced {
            self.folder.sync()?;
        }
        segments.unsynced = segments.open.last_key_value().map_or(0, |(start, _)| *start);
        segments.names_synced = true;
        Ok(())
    }

    fn resumes(&self, offset: u64) -> Option<u64> {
        lock(&self.segments).open.range(offset + 1..).next().map(|(start, _)| *start)
    }
}

/// For a node that no lab checks: removes the oldest segments that `may_go`, by record and end,
/// until the records `names`, the oldest first, have at most `most` bytes.
pub(crate) fn compact(
    folder: &Arc<dyn Folder>,
    names: &[&str],
    most: u64,
    may_go: impl Fn(&str, u64) -> bool,
) -> io::Result<()> {
    let (files, mut all) = (folder.list()?, Vec::new());
    for name in names {
        let segments = Chain::open(folder, &files, name)?.segments()?;
        all.extend(segments.into_iter().map(|(file, span)| (*name, file, span)));
    }
    let mut held: u64 = all.iter().map(|(.., span)| span.end - span.start).sum();
    // The newest is still written to.
    all.pop();
    for (name, file, span) in all {
        if held > most && may_go(name, span.end) {
            folder.remove(&file)?;
            held -= span.end - span.start;
        }
    }
    Ok(())
}
