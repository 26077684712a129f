//! The thread that checks and frees the records of a lab with `records.keep`.

use std::io;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use paxlab_hosts::internal::{Disk, Folder};
use paxlab_nic::internal::during;

use crate::base::error::Result;
use crate::record::check::keeper::Keeper;
use crate::record::records::Records;
use crate::record::run::Run;
use crate::topology::Topology;

/// Between two looks at records that grow, for each `BUSY_BYTES` of the bound, and at records that do not.
const BUSY: Duration = Duration::from_millis(2);
const BUSY_BYTES: u64 = 16 << 20;
const IDLE: Duration = Duration::from_millis(32);

/// What the check has found, or why it cannot go on.
pub(super) type Note = Arc<Mutex<Option<String>>>;

pub(super) fn start(run: &Run, topology: &Topology) -> io::Result<Note> {
    let note = Note::default();
    let Some(keep) = topology.params.records.keep else { return Ok(note) };
    let busy = BUSY * (keep / BUSY_BYTES).clamp(1, 8) as u32;
    let (run, topology, shared) = (run.clone(), topology.clone(), note.clone());
    thread::Builder::new().name("keeper".into()).spawn(move || {
        let Some(mut keeper) = Keeper::new(topology.params.records, &topology.members) else {
            return;
        };
        let (mut pause, mut seen) = (busy, 0);
        loop {
            let size = tend(&mut keeper, &run, &topology);
            let trouble =
                size.as_ref().err().map(|error| format!("holds the proposers up: {error}"));
            if let Ok(mut note) = shared.lock() {
                *note = keeper.finding().or(trouble);
            }
            let has_grown = size.is_ok_and(|size| std::mem::replace(&mut seen, size) != size);
            pause = if has_grown { busy } else { IDLE.min(pause * 2) };
            thread::sleep(pause);
        }
    })?;
    Ok(note)
}

/// Returns how much has been recorded in all.
fn tend(keeper: &mut Keeper, run: &Run, topology: &Topology) -> Result<u64> {
    let folder: Arc<dyn Folder> = Arc::new(Disk(run.records_folder()));
    let action = || during("open the records");
    let lock = run.records_lock().and_then(|lock| lock.lock().map(|()| lock)).map_err(action())?;
    let records = Records { is_live: true, ..Records::empty(topology) };
    let records = records.gather(std::slice::from_ref(&folder)).map_err(action())?;
    let tended = keeper.tend(&records, &*folder, || ());
    // A child that is just being started shares the lock, so closing the file is not enough.
    let _ = lock.unlock();
    tended.map(|()| records.all().map(|record| record.size).sum())
}
