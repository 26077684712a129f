//! A learner as a process on real interfaces.

use std::convert::Infallible;
use std::io::{self, Write};
use std::path::Path;

use paxlab_nic::internal::{
    Ask, Driver, Traffic, during, listen, now, read_config, serve, socket_name,
};
use paxlab_wire::internal::{Config, Machine, PAXOS_PORT, Part, Protocol};

use super::Learner;
use super::store::OpenError;
use crate::app::StateMachine;
use crate::error::{StartError, failed};
use crate::records::RecordError;
use crate::records::conflict::{append_to, conflicts_path};
use crate::records::log::log_name;
use crate::records::medium::Disk;

/// Runs the learner that the file `config` describes on this thread, and returns only if it fails.
///
/// `machine` must be in its initial state: the learner's snapshot and log are loaded into it first.
pub fn run_learner(
    config: impl AsRef<Path>,
    machine: impl StateMachine + 'static,
) -> Result<Infallible, StartError> {
    serve_learner(&read_config(config.as_ref()).map_err(failed)?, Box::new(machine))
}

/// The output may be on a disk that is full.
fn say(line: &str) {
    let _ = writeln!(io::stderr(), "{} {line}", now().0);
}

/// [`run_learner`] for a config that has been read.
pub fn serve_learner(
    config: &Config,
    machine: Box<dyn StateMachine>,
) -> Result<Infallible, StartError> {
    if config.params.protocol == Protocol::Speculative {
        let why =
            "a replica of protocol speculative is an acceptor too, and only `paxlab node` runs one";
        return Err(StartError::new(why));
    }
    let learner = open_learner(config, machine)?;
    const PORTS: &[u16] = &[PAXOS_PORT, Part::Learner as u16, Part::Agent as u16];
    let driver = Driver::open(config, PORTS, Traffic::Udp(PORTS)).map_err(failed)?;
    let remote = driver.remote();
    let listener =
        listen(&config.sockets, &socket_name(&config.name, Part::Learner)).map_err(failed)?;
    serve(listener, move |_: Ask, connection| connection.send(&remote.status()?));
    driver.run(learner.for_its_protocol()).map_err(failed)
}

/// A learner on the records in its config's folder.
pub fn open_learner(
    config: &Config,
    machine: Box<dyn StateMachine>,
) -> Result<Learner, StartError> {
    if !config.members.learners.contains(&config.id) {
        return Err(StartError::new(format!("{} is not a learner", config.name)));
    }
    let (path, retention) = (config.records.join(log_name(&config.name)), config.params.records);
    let folder = Disk::make(&config.records, retention.sync)
        .map_err(during(format_args!("open {}", path.display())))
        .map_err(failed)?;
    if retention.keep.is_some() && machine.save().is_none() {
        say("keeps its whole log, since its state machine has no `save`");
    }
    let witness = append_to(conflicts_path(&config.records, &config.name));
    let learner =
        Learner::new(config, folder, witness, machine, now()).map_err(|error| match error {
            OpenError::Log(RecordError::Io(error)) => {
                failed(during(format_args!("open {}", path.display()))(error))
            }
            _ => StartError::new(format!(
                "the log {} {error}; restart the learner with --wipe to copy another's",
                path.display()
            )),
        })?;
    if let Some(last) = learner.status().applied.filter(|last| last.0 > 0 || retention.sync) {
        say(&format!("starts with a log that ends at instance {last}"));
    }
    Ok(learner)
}
