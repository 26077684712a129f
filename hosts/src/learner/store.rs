//! What a learner keeps on disk: its log, and the snapshot that lets it drop the start of that.
//!
//! A snapshot of its own is written after the entries that it covers. A peer's is written before
//! the line that skips to it. So whatever a crash leaves, the snapshot and the log fit together.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;

use paxlab_wire::internal::{Batch, Config, Instance, Retention, Stamp};

use super::executor::Executor;
use crate::records::budget::Budget;
use crate::records::chain::{Chain, compact, segment_of};
use crate::records::gauge::Gauge;
use crate::records::log::{Entry, LOG, Line, log_name};
use crate::records::medium::{Folder, Medium};
use crate::records::snapshot::{Head, Point, Snapshot};
use crate::records::{Reader, RecordError, Writer};

/// Instances between two entries of the index.
const STRIDE: u64 = 256;
/// The most that one read passes over. The index grows meanwhile, so a later one gets further.
const MOST_SKIPPED: u64 = 16 * STRIDE;
/// So many of the newest values can be recognised without reading.
const REMEMBERED: usize = 1 << 16;
/// The log is kept from the oldest of so many snapshots on.
const GENERATIONS: usize = 3;

/// Why a learner cannot start.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// Its log.
    #[error("is {0}")]
    Log(#[from] RecordError),
    /// Its snapshot's file.
    #[error("has a snapshot that is {0}")]
    Snapshot(RecordError),
    /// Its state machine.
    #[error("has a snapshot that cannot be restored: {0}")]
    Restore(String),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> OpenError {
        OpenError::Log(error.into())
    }
}

pub(super) struct Store {
    pub(super) folder: Arc<dyn Folder>,
    name: String,
    retention: Retention,
    budget: Budget,
    chain: Arc<Chain>,
    writer: Writer,
    /// The gauge, with `sync`.
    synced: Option<Arc<dyn Medium>>,
    last: Instance,
    /// How far the log on disk reaches.
    pub(super) flushed: Instance,
    lineage: u32,
    /// The offsets that follow some instances.
    index: BTreeMap<Instance, u64>,
    /// Where the last read ended, since peers read in order.
    bookmark: Point,
    /// The CRC-32 of each value that was lately appended.
    recent: VecDeque<u32>,
    /// The one on disk, and one that is to replace it.
    pub(super) snapshot: Option<Snapshot>,
    unwritten: Option<(Head, Vec<u8>)>,
    generations: VecDeque<Point>,
    /// How much more is logged before the next. It follows from the log alone, so that all
    /// learners save at the same instances.
    until_snapshot: u64,
}

/// The stamp of the state that `executor` really has, after it restored the one of `stamp`.
fn restored(executor: &Executor, stamp: Stamp) -> Line<'static> {
    let state = executor.save().unwrap_or_default();
    Line::Restored(Stamp { digest: crc32fast::hash(&state), size: state.len() as u64, ..stamp })
}

impl Store {
    /// Rebuilds `executor` from the snapshot and the log, and cuts off a torn tail.
    pub(super) fn open(
        folder: Arc<dyn Folder>,
        config: &Config,
        executor: &mut Executor,
    ) -> Result<Store, OpenError> {
        let (name, retention) = (log_name(&config.name), config.params.records);
        let files = folder.list()?;
        // Taking the log away wipes a learner, so what belonged to it goes too.
        if !files.iter().any(|file| segment_of(file).is_some_and(|(of, _)| of == name)) {
            let mut left = files.iter().filter(|file| file.starts_with(&format!("{name}+")));
            left.try_for_each(|file| folder.remove(file))?;
        }
        let budget = Budget::new(retention.keep, &config.members);
        let chain = Arc::new(Chain::own(&folder, &name, budget.log_segment())?);
        let snapshot = Snapshot::open(&*folder, &name).map_err(OpenError::Snapshot)?;
        if let Some(Snapshot { state, .. }) = &snapshot {
            let state = state.body().map_err(OpenError::Snapshot)?;
            executor.restore(&state).map_err(|why| OpenError::Restore(why.to_string()))?;
        }
        let head = snapshot.as_ref().map(|it| it.head).unwrap_or_default();
        let start = snapshot.is_some().then(|| restored(executor, head.stamp));
        let mut store = Store {
            writer: Writer::new(chain.clone(), LOG, 0),
            folder,
            name,
            retention,
            budget,
            chain,
            synced: None,
            last: head.floor.instance,
            flushed: Instance(0),
            lineage: 0,
            index: BTreeMap::from([(Instance(0), 0), (head.floor.instance, head.floor.offset)]),
            bookmark: Point::default(),
            recent: VecDeque::new(),
            snapshot,
            unwritten: None,
            generations: VecDeque::from([head.floor]),
            until_snapshot: 0,
        };
        let end = store.replay(head, executor)?;
        store.chain.truncate(end)?;
        if retention.sync {
            store.chain.sync()?;
            let gauge = Gauge::Synced.set(&*store.folder, &store.name, end)?;
            gauge.sync().and_then(|()| store.folder.sync())?;
            store.synced = Some(gauge);
        }
        (store.writer, store.flushed) = (Writer::new(store.chain.clone(), LOG, end), store.last);
        start.iter().for_each(|line| store.writer.push(|body| line.write(body)));
        store.save_if_due(executor);
        store.release();
        // If this fails, so does the next, and the learner waits for room.
        let _ = store.flush();
        Ok(store)
    }

    /// Reads the log from its floor on, and runs what the snapshot does not cover. Returns its end.
    fn replay(&mut self, head: Head, executor: &mut Executor) -> Result<u64, RecordError> {
        let synced = Gauge::Synced.get(&*self.folder, &self.name)?.filter(|_| self.retention.sync);
        let mut reader = Reader::new(self.chain.clone(), LOG, head.floor.offset).synced_to(synced);
        let mut runs = false;
        loop {
            let offset = reader.offset();
            if offset == head.resume && !std::mem::replace(&mut runs, true) {
                self.begin_generation(head.stamp, offset);
            }
            if !reader.advance()? {
                let is_whole = runs && self.chain.size()? >= head.resume;
                return if is_whole {
                    Ok(reader.offset())
                } else {
                    Err(RecordError::Damaged(offset))
                };
            }
            match reader.parsed(Line::parse)? {
                Line::Entry(entry) if entry.instance == self.last.next() => {
                    if let Some(batch) = Batch::parse(entry.value).filter(|_| runs) {
                        executor.execute(entry.instance, &batch);
                    }
                    self.follow(&entry, reader.offset());
                }
                Line::Saved(stamp) if stamp.instance == self.last => {
                    self.begin_generation(stamp, reader.offset())
                }
                Line::Restored(stamp) if stamp.instance <= self.last => {}
                _ => return Err(RecordError::Damaged(offset)),
            }
        }
    }

    /// Takes account of an entry that ends at `end`.
    fn follow(&mut self, entry: &Entry<'_>, end: u64) {
        (self.last, self.lineage) = (entry.instance, entry.lineage(self.lineage));
        self.until_snapshot = self.until_snapshot.saturating_sub(entry.value.len() as u64 + 32);
        if entry.instance.0.is_multiple_of(STRIDE) {
            self.index.insert(entry.instance, end);
        }
    }

    /// Takes account of a snapshot, after which the log goes on at `offset`.
    fn begin_generation(&mut self, stamp: Stamp, offset: u64) {
        (self.last, self.lineage) = (stamp.instance, stamp.lineage);
        self.until_snapshot = self.budget.between_snapshots(stamp.size);
        self.index.insert(stamp.instance, offset);
        self.generations.retain(|point| point.instance < stamp.instance);
        self.generations.push_back(Point { instance: stamp.instance, offset });
        self.generations.drain(..self.generations.len().saturating_sub(GENERATIONS));
    }

    pub(super) fn last(&self) -> Instance {
        self.last
    }

    pub(super) fn append(&mut self, entry: Entry<'_>) {
        self.writer.push(|body| Line::Entry(entry).write(body));
        self.follow(&entry, self.writer.end());
        if self.recent.len() == REMEMBERED {
            self.recent.pop_front();
        }
        self.recent.push_back(crc32fast::hash(entry.value));
    }

    /// `executor` must have run the whole log.
    pub(super) fn save_if_due(&mut self, executor: &Executor) {
        if self.until_snapshot > 0 {
            return;
        }
        self.until_snapshot = self.budget.between_snapshots(0);
        let Some(state) = executor.save() else { return };
        let (digest, size) = (crc32fast::hash(&state), state.len() as u64);
        let stamp = Stamp { instance: self.last, lineage: self.lineage, digest, size };
        self.writer.push(|body| Line::Saved(stamp).write(body));
        self.queue(stamp, state);
    }

    fn queue(&mut self, stamp: Stamp, state: Vec<u8>) {
        let resume = self.writer.end();
        self.begin_generation(stamp, resume);
        self.unwritten = Some((Head { stamp, resume, floor: self.generations[0] }, state));
    }

    /// Skips to a peer's snapshot, which `executor` has restored. The log must have been flushed.
    pub(super) fn install(&mut self, stamp: Stamp, state: Vec<u8>, executor: &Executor) {
        self.generations.clear();
        self.recent.clear();
        self.queue(stamp, state);
        self.writer.push(|body| restored(executor, stamp).write(body));
    }

    fn write_snapshot(&mut self) -> io::Result<()> {
        let Some((head, state)) = &self.unwritten else { return Ok(()) };
        let written =
            Snapshot::write(&*self.folder, &self.name, *head, state, self.retention.sync)?;
        (self.snapshot, self.unwritten) = (Some(written), None);
        self.release();
        Ok(())
    }

    /// Lets go of the log before the floor.
    fn release(&mut self) {
        let Some(Snapshot { head: Head { floor, .. }, .. }) = self.snapshot else { return };
        if self.retention.keep.is_some() {
            self.chain.release(floor.offset);
            self.index = self.index.split_off(&floor.instance);
        }
        if self.retention.keep.is_some() && !self.retention.checked {
            // What stays now goes after the next snapshot.
            let most = self.budget.log / 4 * 3;
            let _ = compact(&self.folder, &[&self.name], most, |_, end| end <= floor.offset);
        }
    }

    /// Writes all that is pending, and with `sync` syncs it. After a failure it can be tried again.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        let is_a_peers = |(head, _): &(Head, _)| head.floor.offset == head.resume;
        if self.unwritten.as_ref().is_some_and(is_a_peers) {
            self.write_snapshot()?;
        }
        self.writer.flush_and(|end| match &self.synced {
            Some(gauge) => self.chain.sync().and_then(|()| gauge.write(&end.to_le_bytes(), 0)),
            None => Ok(()),
        })?;
        self.flushed = self.last;
        self.write_snapshot()
    }

    /// The value of a flushed instance, if it can be read.
    pub(super) fn value(&mut self, instance: Instance) -> Option<Vec<u8>> {
        let mut value = None;
        let _ = self.read(instance, |entry| {
            value = (entry.instance == instance).then(|| entry.value.to_vec());
            false
        });
        value
    }

    /// Whether the log has another value than `value` for `instance`, which it must reach.
    pub(super) fn contradicts(&mut self, instance: Instance, value: &[u8]) -> bool {
        match self.recent.iter().nth_back((self.last.0 - instance.0) as usize) {
            Some(sum) => *sum != crc32fast::hash(value),
            None => self.value(instance).is_some_and(|logged| logged != value),
        }
    }

    /// Passes the flushed entries that it has from `from` on to `each`, until that returns false.
    pub(super) fn read(
        &mut self,
        from: Instance,
        mut each: impl FnMut(Entry<'_>) -> bool,
    ) -> Result<(), RecordError> {
        let indexed = self.index.range(..from).next_back().filter(|_| from <= self.flushed);
        let Some((_, &indexed)) = indexed else { return Ok(()) };
        let marked = if self.bookmark.instance < from { self.bookmark.offset } else { 0 };
        let (mut reader, mut skipped) =
            (Reader::new(self.chain.clone(), LOG, indexed.max(marked)), 0);
        while skipped < MOST_SKIPPED {
            match reader.advance() {
                Ok(false) | Err(RecordError::Gone(..)) => break,
                read => read?,
            };
            let Line::Entry(entry) = reader.parsed(Line::parse)? else { continue };
            if entry.instance.0.is_multiple_of(STRIDE) {
                self.index.insert(entry.instance, reader.offset());
            }
            if entry.instance < from {
                skipped += 1;
            } else if entry.instance > self.flushed || !each(entry) {
                self.bookmark = Point { instance: entry.instance, offset: reader.offset() };
                break;
            }
        }
        Ok(())
    }
}
