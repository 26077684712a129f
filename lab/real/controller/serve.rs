//! The controller's process: becoming PID 1, and answering the CLI one request at a time.

use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::exit;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use paxlab_nic::internal::{Connection, during, listen, now};
use paxlab_switch::internal::inspect;
use paxlab_wire::internal::{Instance, NodeId};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use signal_hook::consts::{SIGCHLD, SIGINT, SIGTERM};

use super::Controller;
use crate::base::error::{Result, bad_input};
use crate::fault::{Fault, State};
use crate::real::node::bmv2;
use crate::real::sys::{namespace, process};
use crate::record::events::{Event, Kind};
use crate::record::run::Run;

/// No node's socket has this name, since theirs end in a port.
pub(crate) const SOCKET: &str = "controller";

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Status,
    States,
    /// The controller's descriptor of a node's network namespace.
    Namespace(NodeId),
    /// Someone's own program is about to run in a node's network.
    Visit(NodeId),
    Registers(NodeId, Option<Instance>),
    Apply(Fault),
    Down,
}

/// Standard input is a socket to whoever started the lab. The outcome of the start goes back on
/// it, and the lab ends when it closes, unless a byte has come that says to stay.
pub(crate) fn main(folder: &Path) -> Result {
    let lifeline =
        io::stdin().as_fd().try_clone_to_owned().map_err(during("use standard input"))?;
    let mut starter = Connection::new(lifeline.into());
    let mut report = |outcome: Result| starter.send(&outcome).map_err(during("report the start"));
    match start(folder) {
        Ok(None) => Ok(()),
        Ok(Some((controller, listener, children))) => {
            report(Ok(()))?;
            controller.serve(&listener, &children)
        }
        Err(error) => Ok(report(Err(error))?),
    }
}

/// Returns nothing in the parent, whose only task was to make the namespaces.
fn start(folder: &Path) -> Result<Option<(Controller, UnixListener, UnixStream)>> {
    let (run, remedy) = (Run::open(folder)?, namespace::remedy());
    let _ = nix::unistd::setsid();
    namespace::isolate().map_err(|error| namespace::denied(error, &remedy))?;
    if !process::fork().map_err(during("start the controller"))? {
        return Ok(None);
    }
    std::thread::spawn(|| {
        if io::stdin().read_exact(&mut [0]).is_err() {
            exit(0);
        }
    });
    let watch = || -> io::Result<UnixStream> {
        std::env::set_current_dir("/")?;
        for signal in [SIGTERM, SIGINT] {
            signal_hook::flag::register_conditional_shutdown(
                signal,
                0,
                std::sync::Arc::new(true.into()),
            )?;
        }
        let (children, ring) = UnixStream::pair()?;
        children.set_nonblocking(true)?;
        signal_hook::low_level::pipe::register(SIGCHLD, ring).map(|_| children)
    };
    let children = watch().map_err(during("watch for signals"))?;
    let listener = listen(&run.sockets(), SOCKET)?;
    Ok(Some((Controller::start_lab(run, &remedy)?, listener, children)))
}

impl Controller {
    fn serve(mut self, listener: &UnixListener, mut children: &UnixStream) -> Result {
        loop {
            let readable = |fd| PollFd::new(fd, PollFlags::POLLIN);
            let mut waits = [
                readable(listener.as_fd()),
                readable(children.as_fd()),
                readable(self.network.monitor.as_fd()),
                PollFd::new(self.names.mounts.as_fd(), PollFlags::POLLPRI),
            ];
            let _ = poll(&mut waits, PollTimeout::from(1000_u16));
            // With its folder deleted, nothing could reach this lab or end it.
            if !self.run.sockets().exists() {
                return Ok(());
            }
            let called = waits[0].any() == Some(true);
            let _ = children.read(&mut [0; 256]);
            self.reap(None);
            self.network.follow_flaps(&self.topology);
            let _ = self.names.keep();
            if let Some((stream, _)) = called.then(|| listener.accept().ok()).flatten() {
                // A caller that stalls must not stall the lab.
                let limit = Some(Duration::from_secs(2));
                let _ = stream.set_read_timeout(limit).and(stream.set_write_timeout(limit));
                let mut connection = Connection::new(stream);
                let Ok(request) = connection.receive() else { continue };
                let _ = connection.send(&self.answer(&request));
                if let Request::Down = request {
                    return Ok(());
                }
            }
        }
    }

    fn answer(&mut self, request: &Request) -> Result<Value> {
        // A fault looks at its own nodes, and the other requests say nothing of any node's state.
        if let Request::Status | Request::States | Request::Down = request {
            self.collect_crashes(&self.topology.listed.clone());
        }
        Ok(match request {
            Request::Status => json!(self.status()),
            Request::States => {
                json!(self.processes.iter().map(|process| process.state).collect::<Vec<State>>())
            }
            Request::Namespace(node) => json!(self.network.namespace(*node).0.as_raw_fd()),
            Request::Registers(node, only) => {
                let config = &self.processes[node.index()].config;
                let contents = match self.processes[node.index()].state {
                    _ if !self.topology.node(*node).is_on_bmv2() => inspect(config, *only),
                    State::Running => {
                        self.network.namespace(*node).enter(|| bmv2::inspect(config, *only))
                    }
                    state => {
                        return Err(bad_input(format_args!(
                            "{} is {state}, and only a running bmv2 shows its registers",
                            config.name
                        )));
                    }
                };
                json!(
                    contents
                        .map_err(during(format_args!("read the registers of {}", config.name)))?
                )
            }
            Request::Visit(node) => {
                self.network.expose(&self.topology, *node).map_err(during("turn offloads off"))?;
                if self.links.visited.insert(*node) {
                    self.set_links(|_, _| ())
                        .map_err(during("hold the program to the links' faults"))?;
                }
                let node = Some(self.topology.name_of(*node).into());
                json!(self.record(&Event { node, ..Event::new(now(), Kind::Exec, "exec") }).is_ok())
            }
            Request::Apply(fault) => json!(self.apply(fault)?),
            Request::Down => json!(self.record(&Event::new(now(), Kind::Down, "down")).is_ok()),
        })
    }
}
