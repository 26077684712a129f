//! A learner as a process on real interfaces.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;

use paxlab_nic::internal::{Ask, Driver, Traffic, listen, now, read_config, serve, socket_name};
use paxlab_wire::internal::{Config, PAXOS_PORT, Part};

use super::Learner;
use crate::app::StateMachine;
use crate::error::{StartError, failed};
use crate::records::conflict::{append_to, conflicts_path};
use crate::records::log::log_path;
use crate::records::medium::open_alone;

/// Runs the learner that the file `config` describes on this thread, and returns only if it fails.
///
/// `machine` must be in its initial state: the learner's log is replayed into it first.
pub fn run_learner(
    config: impl AsRef<Path>,
    machine: impl StateMachine + 'static,
) -> Result<Infallible, StartError> {
    serve_learner(&read_config(config.as_ref()).map_err(failed)?, Box::new(machine))
}

/// [`run_learner`] for a config that has been read.
pub fn serve_learner(
    config: &Config,
    machine: Box<dyn StateMachine>,
) -> Result<Infallible, StartError> {
    if !config.members.learners.contains(&config.id) {
        return Err(StartError::new(format!("{} is not a learner", config.name)));
    }
    let path = log_path(&config.records, &config.name);
    let witness = append_to(conflicts_path(&config.records, &config.name));
    let learner =
        Learner::new(config, Arc::new(open_alone(&path, false)?), witness, machine, now())
            .map_err(|error| {
                StartError::new(format!(
                    "the log {} is {error}; restart the learner with --wipe to copy another's",
                    path.display()
                ))
            })?;
    const PORTS: &[u16] = &[PAXOS_PORT, Part::Learner as u16, Part::Agent as u16];
    let driver = Driver::open(config, PORTS, Traffic::Udp(PORTS)).map_err(failed)?;
    let remote = driver.remote();
    let listener =
        listen(&config.sockets, &socket_name(&config.name, Part::Learner)).map_err(failed)?;
    serve(listener, move |_: Ask, connection| connection.send(&remote.status()?));
    driver.run(learner).map_err(failed)
}
