//! Starting a controller, from another process.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};
use paxlab_nic::internal::{Connection, during, now};

use super::client::RealLab;
use super::node::bmv2;
use crate::backend::Backend;
use crate::base::error::{Exit, Result, bad_input};
use crate::base::home::make_folder;
use crate::real::sys::process::{AS_ROOT, inherit_only, own_command, sudo_line};
use crate::real::sys::wait_for;
use crate::record::run::{Run, is_live};
use crate::topology::source::Source;
use crate::topology::{Direction, Node, Topology, p4};

/// How long an ended lab may take to disappear.
pub(super) const EXIT_LIMIT: Duration = Duration::from_secs(30);

/// A lab that ends with this process, unless it is [released](Launched::release).
pub(crate) struct Launched {
    pub(crate) lab: RealLab,
    lifeline: Connection,
}

impl Launched {
    pub(crate) fn release(self) -> Result {
        self.lab.run.keep().map_err(during("release the lab"))?;
        Ok(self.lifeline.stream().write_all(b"\n").map_err(during("release the lab"))?)
    }
}

/// Locks a lab's name, waiting out a lab of that name that is just ending.
fn claim_name(home: &Path, name: &str) -> Result<File> {
    // One that root made can still be locked.
    let path = make_folder(home, "names")?.join(name);
    let lock = File::open(&path)
        .or_else(|_| File::create(&path))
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

/// The controller holds each node's namespace, and a socket for each direction that it shapes.
fn check_open_files(topology: &Topology) -> Result {
    let shaped = topology.directions().filter(|(_, it)| *it != Direction::default()).count();
    let (needed, (_, most)) = (
        topology.nodes.len() + shaped + 24,
        getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((0, u64::MAX)),
    );
    if most < needed as u64 {
        return Err(Exit::Machine.because(format_args!(
            "this lab needs {needed} open files, and the hard limit is {most}; have root raise it, as with `sudo prlimit --nofile={0}:{0} --pid $$`",
            needed + 2 * topology.links.len()
        )));
    }
    Ok(())
}

/// Starts the lab of `source`, which has been loaded as `topology`, and returns once it can decide.
pub(crate) fn launch(
    home: &Path,
    name: &str,
    source: &Source,
    topology: &Topology,
) -> Result<Launched> {
    check_open_files(topology)?;
    if topology.nodes.iter().any(Node::is_on_bmv2) {
        bmv2::check_installed()?;
    }
    let name_lock = claim_name(home, name)?;
    let (run, run_lock) = Run::create(home, name, source, now())?;
    p4::write(topology, &run.folder)?;
    let output = run.folder.join("controller.out");
    let spawn = || -> io::Result<UnixStream> {
        let ((ours, theirs), output) = (UnixStream::pair()?, File::create(&output)?);
        let mut command = own_command();
        // Every process of the lab inherits the locks, so they last exactly as long as it does.
        inherit_only(&mut command, &[name_lock.as_fd(), run_lock.as_fd()])?;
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
    match outcome {
        Ok(()) => Ok(Launched { lab: RealLab::new(run, topology.clone()), lifeline }),
        Err(error) if error.message.ends_with(AS_ROOT) => Err(error.exit.because(format_args!(
            "{error}, and the lab's other commands too:\n  {}",
            sudo_line()
        ))),
        Err(error) => Err(error),
    }
}
