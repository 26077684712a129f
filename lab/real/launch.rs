//! Starting a controller, from another process.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use paxlab_nic::internal::{Connection, during, now};

use super::client::RealLab;
use crate::backend::Backend;
use crate::base::error::{Exit, Result, bad_input};
use crate::real::sys::process::{inherit, own_command};
use crate::real::sys::wait_for;
use crate::record::run::{Run, is_live, make_folder};
use crate::topology::Topology;
use crate::topology::source::Source;

/// How long an ended lab may take to disappear.
pub(super) const EXIT_LIMIT: Duration = Duration::from_secs(30);

/// A lab that ends with this process, unless it is [released](Launched::release).
pub(crate) struct Launched {
    pub(crate) lab: RealLab,
    lifeline: Connection,
}

impl Launched {
    pub(crate) fn release(self) -> Result {
        Ok(self.lifeline.stream().write_all(b"\n").map_err(during("release the lab"))?)
    }
}

/// Locks a lab's name, waiting out a lab of that name that is just ending.
fn claim_name(home: &Path, name: &str) -> Result<File> {
    let lock = File::create(make_folder(home, "names")?.join(name))
        .map_err(during("claim the lab's name"))?;
    let answers = || RealLab::open(Run::find(Some(name)).ok()??).ok()?.states().ok();
    match wait_for(EXIT_LIMIT, || {
        lock.try_lock().is_ok().then_some(true).or_else(|| answers().map(|_| false))
    }) {
        Some(true) => Ok(lock),
        _ => Err(bad_input(format_args!(
            "a lab named {name} is already running; end it with `paxlab down --lab {name}`, or pass another --name"
        ))),
    }
}

/// Starts the lab of `source`, which has been loaded as `topology`, and returns once it can decide.
pub(crate) fn launch(
    home: &Path,
    name: &str,
    source: &Source,
    topology: &Topology,
) -> Result<Launched> {
    let name_lock = claim_name(home, name)?;
    let (run, run_lock) = Run::create(home, name, source, now())?;
    let output = run.folder.join("controller.out");
    let spawn = || -> io::Result<UnixStream> {
        let ((ours, theirs), output) = (UnixStream::pair()?, File::create(&output)?);
        let mut command = own_command();
        // Every process of the lab inherits the locks, so they last exactly as long as it does.
        inherit(&mut command, &[name_lock.as_fd(), run_lock.as_fd()]);
        command.arg("controller").arg(&run.folder).env_remove("PAXLAB_LAB");
        command
            .stdin(OwnedFd::from(theirs))
            .stdout(output.try_clone()?)
            .stderr(output)
            .status()
            .map(|_| ours)
    };
    let mut lifeline = Connection::new(spawn().map_err(during("start the controller"))?);
    drop((name_lock, run_lock));
    let outcome: Result = lifeline.receive().unwrap_or_else(|_| {
        let words = fs::read_to_string(&output).unwrap_or_default();
        Err(Exit::Machine
            .because(format_args!("the controller died while starting the lab: {}", words.trim())))
    });
    if outcome.is_err() {
        wait_for(EXIT_LIMIT, || (!is_live(&run.folder)).then_some(()));
    }
    outcome.map(|()| Launched { lab: RealLab::new(run, topology.clone()), lifeline })
}
