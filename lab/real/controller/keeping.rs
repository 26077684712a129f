//! The thread that checks and frees the records of a lab with `records.keep`.

use std::io;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use paxlab_hosts::internal::{Disk, Folder};
use paxlab_nic::internal::during;

use crate::base::error::Result;
use crate::real::sys::process::run_when_idle;
use crate::record::check::keeper::Keeper;
use crate::record::events::{self, Kind};
use crate::record::records::Records;
use crate::record::run::Run;
use crate::topology::Topology;

/// Between two looks at records that grow, for each `BUSY_BYTES` of the bound, and at records that do not.
const BUSY: Duration = Duration::from_millis(2);
const BUSY_BYTES: u64 = 16 << 20;
const IDLE: Duration = Duration::from_millis(32);

/// With this much room the check can wait for idle time. It is starved if a look takes this long,
/// and then works in earnest for a while, twice as long each time.
const ROOMY_BYTES: u64 = 32 << 20;
const STARVED_AFTER: Duration = Duration::from_millis(250);
const EARNEST_FOR: Duration = Duration::from_secs(10);

/// What the check has found, or why it cannot go on.
pub(super) type Note = Arc<Mutex<Option<String>>>;

struct Keeping {
    run: Run,
    topology: Topology,
    note: Note,
    busy: Duration,
}

impl Keeping {
    /// Goes on from the checkpoint, until `stops` says so of the time that a look took.
    fn follow(&self, stops: impl Fn(Duration) -> bool) {
        let Topology { params, members, .. } = &self.topology;
        let Some(mut keeper) = Keeper::new(params.records, members) else { return };
        let (mut pause, mut seen) = (self.busy, 0);
        loop {
            let began = Instant::now();
            let size = tend(&mut keeper, &self.run, &self.topology);
            let trouble =
                size.as_ref().err().map(|error| format!("holds the proposers up: {error}"));
            if let Ok(mut note) = self.note.lock() {
                *note = keeper.finding().or(trouble);
            }
            let has_grown = size.is_ok_and(|size| std::mem::replace(&mut seen, size) != size);
            pause = if has_grown { self.busy } else { IDLE.min(pause * 2) };
            thread::sleep(pause);
            if stops(began.elapsed()) {
                return;
            }
        }
    }

    /// A node that has to wait for the check's turn to end holds up all the others, so the check
    /// takes idle time where it can.
    fn run(self, is_roomy: bool) {
        for doublings in (0..16).filter(|_| is_roomy) {
            let idly = || {
                run_when_idle();
                self.follow(|took| took > STARVED_AFTER);
            };
            thread::scope(|scope| _ = thread::Builder::new().spawn_scoped(scope, idly));
            let until = Instant::now() + EARNEST_FOR * (1 << doublings);
            self.follow(|_| Instant::now() > until);
        }
        self.follow(|_| false);
    }
}

pub(super) fn start(run: &Run, topology: &Topology) -> io::Result<Note> {
    let note = Note::default();
    if let Some(keep) = topology.params.records.keep {
        let busy = BUSY * (keep / BUSY_BYTES).clamp(1, 8) as u32;
        let (run, topology) = (run.clone(), topology.clone());
        let keeping = Keeping { run, topology, note: note.clone(), busy };
        thread::Builder::new()
            .name("keeper".into())
            .spawn(move || keeping.run(keep >= ROOMY_BYTES))?;
    }
    Ok(note)
}

/// Returns how much has been recorded in all.
fn tend(keeper: &mut Keeper, run: &Run, topology: &Topology) -> Result<u64> {
    let folder: Arc<dyn Folder> = Arc::new(Disk(run.records_folder()));
    let action = || during("open the records");
    let lock = run.records_lock().and_then(|lock| lock.lock().map(|()| lock)).map_err(action())?;
    let records = Records { is_live: true, ..Records::empty(topology) };
    let mut records = records.gather(std::slice::from_ref(&folder)).map_err(action())?;
    if records.only_batches {
        let events = events::read(run).map_err(action())?;
        records.only_batches = events.iter().all(|event| event.kind != Kind::Exec);
    }
    let tended = keeper.tend(&records, &*folder, || ());
    // A child that is just being started shares the lock, so closing the file is not enough.
    let _ = lock.unlock();
    tended.map(|()| records.all().map(|record| record.size).sum())
}
