//! `paxlab node CONFIG`: one built-in node, in a lab or on real interfaces.

pub(crate) mod bmv2;
pub(crate) mod http;

use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use nix::net::if_::if_nametoindex;
use paxlab_hosts::internal::{Replica, built_in, open_learner, serve_learner, start_proposer};
use paxlab_nic::internal::{Driver, Traffic, now, parse_config, read_config};
use paxlab_switch::internal::run_within;
use paxlab_wire::internal::{Config, Instance, PAXOS_PORT, Part, Router};

use super::sys::wait_for;
use crate::base::error::{Error, Exit, Result, bad_input};

fn await_links(config: &Config) {
    for name in config.ports.iter().map(|port| port.interface.as_str()) {
        if config.tunnels.is_none() && if_nametoindex(name).is_err() {
            eprintln!("waiting for the interface {name}");
            wait_for(Duration::MAX, || if_nametoindex(name).ok());
        }
    }
}

/// Runs each part of the node on a thread, until the first of them fails.
pub(crate) fn run(path: &Path, recover_after: Option<u64>, wait_for_links: bool) -> Result {
    if wait_for_links {
        await_links(&parse_config(path).map_err(bad_input)?);
    }
    let mut config = read_config(path).map_err(bad_input)?;
    match (recover_after, &mut config.tables) {
        (None, _) => {}
        (Some(_), None) => {
            return Err(bad_input("--recover-after is for switches; start this node as ever"));
        }
        // So that the flag, left in a service's file, fails at the next restart and not at the next wipe.
        (Some(_), Some(_)) if config.registers.exists() => {
            let registers = config.registers.display();
            return Err(bad_input(format_args!(
                "--recover-after is for one start, on blank registers; remove {registers}, or the flag"
            )));
        }
        (Some(after), Some(tables)) => tables.recover_after = Some(Instance(after)),
    }
    let (failures, failure) = mpsc::channel::<Error>();
    let spawn = |part: Box<dyn FnOnce() -> String + Send>| {
        let failures = failures.clone();
        thread::spawn(move || failures.send(Exit::Machine.because(part())));
    };
    if let Some(files) = config.program().filter(|files| files.bmv2) {
        return bmv2::run(&config, files);
    } else if config.is_replica() {
        return run_replica(&config);
    } else if config.tables.is_some() {
        let Err(error) = paxlab_switch::internal::run(&config);
        return Err(error.into());
    }
    if config.members.learners.contains(&config.id) {
        let config = config.clone();
        spawn(Box::new(move || {
            let Err(error) = serve_learner(&config, built_in(&config.app));
            error.to_string()
        }));
    }
    if config.members.proposers.contains(&config.id) {
        // Bound first, so that a proposer that answers the lab also answers HTTP.
        let listener = (config.app == "kv").then(http::bind).transpose()?;
        let (proposer, run) =
            start_proposer(&config).map_err(|error| Exit::Machine.because(error))?;
        spawn(Box::new(move || run().to_string()));
        if let Some(listener) = listener {
            spawn(Box::new(move || {
                format!("the HTTP server stopped: {:?}", http::serve(listener, proposer))
            }));
        }
    }
    drop(failures);
    Err(failure
        .recv()
        .unwrap_or_else(|_| bad_input(format_args!("{} has no role to run", config.name))))
}

fn run_replica(config: &Config) -> Result {
    const PORTS: &[u16] = &[PAXOS_PORT, Part::Agent as u16, Part::Learner as u16];
    let machine = || built_in(&config.app);
    let learner = open_learner(config, machine()).map_err(|error| Exit::Machine.because(error))?;
    let Err(error) = run_within(config, PORTS, |switch| Replica::new(switch, learner, machine()));
    Err(error.into())
}

/// Runs only the node's router, so that its neighbours can tell whether its links work.
pub(crate) fn run_router(path: &Path) -> Result {
    const PORTS: &[u16] = &[Part::Agent as u16];
    let config = read_config(path).map_err(bad_input)?;
    let Err(error) =
        Driver::open(&config, PORTS, Traffic::Udp(PORTS))?.run(Router::new(&config, now()));
    Err(error.into())
}
