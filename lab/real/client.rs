//! A lab in namespaces, as the CLI reaches it.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;
use std::{io, thread};

use nix::sys::socket::{getsockopt, sockopt};
use paxlab_hosts::internal::{Answer, LoadSpec};
use paxlab_nic::internal::{Connection, during, now, socket_name};
use paxlab_switch::internal::{AskSwitch, Contents, Met};
use paxlab_wire::internal::{Instance, NodeId, Part, Time};
use serde::de::DeserializeOwned;

use super::controller::serve::{Request, SOCKET};
use super::launch::EXIT_LIMIT;
use super::sockets::Proposers;
use crate::backend::status::LabStatus;
use crate::backend::{Backend, Progress};
use crate::base::error::{Exit, Result, bad_input};
use crate::fault::{Fault, State};
use crate::real::sys::namespace::Netns;
use crate::real::sys::process::{Handle, sudo_line};
use crate::real::sys::wait_for;
use crate::record::records::Records;
use crate::record::run::{Run, is_live};
use crate::record::violation::{Violation, ViolationKind};
use crate::topology::{Node, Topology};

/// A run, which may have ended: then only its records can be read.
pub(crate) struct RealLab {
    pub(crate) run: Run,
    topology: Topology,
    proposers: Proposers,
}

impl RealLab {
    /// For a caller that has parsed the run's topology already.
    pub(crate) fn new(run: Run, topology: Topology) -> RealLab {
        let topology = Topology { name: run.manifest.name.clone(), ..topology };
        RealLab { proposers: Proposers::new(run.sockets()), run, topology }
    }

    /// A second handle on the same lab, for another thread.
    pub(crate) fn another(&self) -> RealLab {
        RealLab::new(self.run.clone(), self.topology.clone())
    }

    pub(crate) fn open(run: Run) -> Result<RealLab> {
        let topology = run.topology()?;
        Ok(RealLab::new(run, topology))
    }

    pub(crate) fn pick(lab: Option<&str>) -> Result<RealLab> {
        RealLab::open(Run::pick(lab)?)
    }

    /// The controller's answer, and its pid as this process sees it.
    fn call<T: DeserializeOwned>(&self, request: &Request) -> Result<(T, i32)> {
        let exchange = || -> io::Result<(Result<T>, i32)> {
            let mut connection = Connection::open(&self.run.sockets(), SOCKET)?;
            let pid = getsockopt(connection.stream(), sockopt::PeerCredentials)?.pid();
            connection.send(request)?;
            Ok((connection.receive()?, pid))
        };
        let name = &self.topology.name;
        match exchange() {
            Ok((answer, pid)) => Ok((answer?, pid)),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(Exit::Machine
                .because(format_args!(
                    "the lab {name} belongs to another user; if that is root, use:\n  {}",
                    sudo_line()
                ))),
            Err(_) => Err(bad_input(format_args!(
                "the lab {name} is not running; start it with `paxlab up`"
            ))),
        }
    }

    /// The controller's pid, and a node's network namespace.
    pub(crate) fn namespace(&self, node: NodeId) -> Result<(i32, Netns)> {
        let (fd, pid): (i32, i32) = self.call(&Request::Namespace(node))?;
        Ok((
            pid,
            Netns(
                File::open(format!("/proc/{pid}/fd/{fd}"))
                    .map_err(during("open the node's namespace"))?,
            ),
        ))
    }

    /// Records that a program other than paxlab may send packets from `node`.
    pub(crate) fn visit(&self, node: NodeId) -> Result {
        self.call::<bool>(&Request::Visit(node)).map(drop)
    }

    /// Has the embedded P4 switches note what the frames that hold `bytes` meet, or with none stop.
    /// Returns what they had noted.
    pub(crate) fn trace_programs(&self, bytes: Option<&[u8]>) -> BTreeMap<NodeId, Vec<Met>> {
        let ask = |node: &Node| -> io::Result<Vec<Met>> {
            let mut connection =
                Connection::open(&self.run.sockets(), &socket_name(&node.name, Part::Agent))?;
            // It may be paused.
            connection.stream().set_read_timeout(Some(Duration::from_secs(1)))?;
            connection.send(&AskSwitch::Trace(bytes.map(Into::into)))?;
            connection.receive()
        };
        let embedded =
            self.topology.nodes.iter().filter(|node| node.p4.is_some() && !node.is_on_bmv2());
        embedded.filter_map(|node| Some((node.id, ask(node).ok()?))).collect()
    }

    /// Ends the lab and waits until nothing is left of it. Returns whether it was running.
    pub(crate) fn down(&self) -> Result<bool> {
        let controller = self
            .call::<Vec<State>>(&Request::States)
            .ok()
            .and_then(|(_, pid)| Handle::open(pid).ok());
        let was_running = match self.call::<bool>(&Request::Down) {
            Err(error) if error.exit == Exit::Machine && is_live(&self.run.folder) => {
                return Err(error);
            }
            answer => answer.is_ok(),
        };
        let ended = controller.is_none_or(|controller| controller.ends_within(EXIT_LIMIT));
        match wait_for(EXIT_LIMIT, || (!ended || !is_live(&self.run.folder)).then_some(ended)) {
            Some(true) => Ok(was_running),
            _ => {
                Err(Exit::Machine
                    .because(format_args!("the lab {} does not end", self.topology.name)))
            }
        }
    }
}

/// Those that an interface in the network namespace of process `pid` has received and sent.
fn frames_through(pid: i32, interface: &str) -> Option<u64> {
    let table = std::fs::read_to_string(format!("/proc/{pid}/net/dev")).ok()?;
    let row =
        table.lines().find_map(|row| row.trim().strip_prefix(interface)?.strip_prefix(':'))?;
    [1, 9].iter().map(|column| row.split_whitespace().nth(*column)?.parse::<u64>().ok()).sum()
}

impl Backend for RealLab {
    fn topology(&self) -> &Topology {
        &self.topology
    }

    fn states(&mut self) -> Result<Vec<State>> {
        Ok(self.call(&Request::States)?.0)
    }

    fn status(&mut self) -> Result<LabStatus> {
        let (status, pid) = self.call(&Request::Status)?;
        Ok(LabStatus { pid: Some(pid), ..status })
    }

    fn apply(&mut self, fault: &Fault) -> Result<String> {
        Ok(self.call(&Request::Apply(fault.clone()))?.0)
    }

    fn registers(&mut self, node: NodeId, only: Option<Instance>) -> Result<Contents> {
        Ok(self.call(&Request::Registers(node, only))?.0)
    }

    fn submit(&mut self, via: NodeId, request: Vec<u8>, timeout: Duration) -> Receiver<Answer> {
        self.proposers.submit(self.topology.node(via), request, timeout)
    }

    fn load(&mut self, via: NodeId, spec: LoadSpec, progress: Sender<Progress>) {
        self.proposers.load(self.topology.node(via), spec, progress);
    }

    fn records(&mut self) -> Result<Records> {
        // Asking makes the controller record a crash that it has only just been told of.
        let states = self.states().unwrap_or_default();
        let mut records = Records::of(&self.run, &self.topology)?;
        for (node, _) in
            self.topology.nodes.iter().zip(states).filter(|(_, state)| *state == State::Crashed)
        {
            let is_known = |it: &Violation| {
                it.kind == ViolationKind::Crash && it.nodes == [node.name.as_str()]
            };
            if !records.findings.iter().any(is_known) {
                let message = format!("{} crashed by itself", node.name);
                records.findings.push(Violation::outside(
                    ViolationKind::Crash,
                    Some(node.name.clone()),
                    message,
                ));
            }
        }
        Ok(records)
    }

    fn room(&self) -> Option<u64> {
        let disk = nix::sys::statvfs::statvfs(&self.run.folder).ok()?;
        let room = disk.blocks_available().saturating_mul(disk.fragment_size());
        self.topology.params.records.keep.is_none_or(|keep| keep > room).then_some(room)
    }

    fn frames(&mut self) -> Option<u64> {
        let status = self.status().ok()?;
        let at_end = |[end, peer]: [&String; 2]| {
            let node = status.nodes.iter().find(|node| node.name == *end)?;
            let interface = node.interfaces.iter().find(|it| it.peer == *peer)?;
            frames_through(node.pid?, &interface.name)
        };
        let on_links = status.links.iter().map(|[a, b]| at_end([a, b]).or_else(|| at_end([b, a])));
        // The kernel counts a bundle as one.
        let bundled =
            status.nodes.iter().map(|node| Some(*node.counters.get("bundled").unwrap_or(&0)));
        on_links.chain(bundled).sum()
    }

    fn now(&self) -> Time {
        now()
    }

    fn sleep(&mut self, span: Duration) {
        thread::sleep(span);
    }

    fn step(&mut self, _: Time) -> bool {
        false
    }
}
