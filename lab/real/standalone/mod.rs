//! A lab with no controller, whose nodes run wherever someone starts them. The commands reach those
//! that run here, and the records that were gathered here.

pub(crate) mod export;
pub(crate) mod folder;

use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use paxlab_hosts::internal::{Answer, LoadSpec};
use paxlab_nic::internal::{Ask, now, parse_config};
use paxlab_switch::internal::Contents;
use paxlab_wire::internal::{Instance, NodeId, Time};

use super::sockets::{Proposers, ask};
use crate::backend::status::{LabStatus, Seen};
use crate::backend::{Backend, Progress};
use crate::base::error::{Result, bad_input};
use crate::fault::{Fault, LinkFaults, State};
use crate::record::gathered;
use crate::record::records::Records;
use crate::record::run::no_controller;
use crate::topology::{Node, Topology};

pub(crate) struct Standalone {
    topology: Topology,
    /// The node whose config was named, if one was.
    only: Option<NodeId>,
    sockets: PathBuf,
    records: PathBuf,
    proposers: Proposers,
}

impl Standalone {
    /// `path` is a folder of configs, or one of them.
    pub(crate) fn open(path: &Path) -> Result<Standalone> {
        let config = (!path.is_dir()).then(|| parse_config(path)).transpose().map_err(bad_input)?;
        let home = if config.is_some() { path.parent().unwrap_or(path) } else { path };
        let topology = folder::topology(home)?;
        let (only, sockets, records) = match config {
            Some(it) => (Some(topology.find(&it.name)?.id), it.sockets, it.records),
            None => (None, home.join(folder::SOCKETS), home.join(folder::RECORDS)),
        };
        Ok(Standalone {
            proposers: Proposers::new(sockets.clone()),
            topology,
            only,
            sockets,
            records,
        })
    }

    /// By id.
    fn look(&self) -> Result<Vec<Seen>> {
        let mut is_denied = false;
        let see = |node: &Node| {
            let is_asked = node.answers() && self.only.is_none_or(|id| id == node.id);
            match is_asked.then(|| ask(&self.sockets, node, &Ask::Status)) {
                Some(Ok(status)) => return (State::Running, None, status),
                Some(Err(error)) => {
                    is_denied |= error.kind() == std::io::ErrorKind::PermissionDenied
                }
                None => {}
            }
            (State::Elsewhere, None, Default::default())
        };
        let seen = Vec::from_iter(self.topology.nodes.iter().map(see));
        if seen.iter().any(|(state, ..)| *state == State::Running) {
            return Ok(seen);
        }
        let (who, place) = (self.only.map(|id| self.topology.name_of(id)), self.sockets.display());
        Err(bad_input(match who {
            _ if is_denied => format!("{place} belongs to another user; run this as the nodes run"),
            Some(name) => format!("{name} does not answer in {place}; start it with `paxlab node`"),
            None => format!("no node answers in {place}; start one with `paxlab node`"),
        }))
    }
}

impl Backend for Standalone {
    fn topology(&self) -> &Topology {
        &self.topology
    }

    fn states(&mut self) -> Result<Vec<State>> {
        Ok(self.look()?.into_iter().map(|(state, ..)| state).collect())
    }

    fn status(&mut self) -> Result<LabStatus> {
        Ok(LabStatus::new(&self.topology, &LinkFaults::default(), &self.look()?))
    }

    fn apply(&mut self, _: &Fault) -> Result<String> {
        Err(no_controller())
    }

    fn registers(&mut self, _: NodeId, _: Option<Instance>) -> Result<Contents> {
        Err(no_controller())
    }

    fn submit(&mut self, via: NodeId, request: Vec<u8>, timeout: Duration) -> Receiver<Answer> {
        self.proposers.submit(self.topology.node(via), request, timeout)
    }

    fn load(&mut self, via: NodeId, spec: LoadSpec, progress: Sender<Progress>) {
        self.proposers.load(self.topology.node(via), spec, progress);
    }

    fn records(&mut self) -> Result<Records> {
        gathered::read(&self.records, &self.topology)
    }

    fn frames(&mut self) -> Option<u64> {
        None
    }

    fn now(&self) -> Time {
        now()
    }

    fn sleep(&mut self, span: Duration) {
        std::thread::sleep(span);
    }

    fn step(&mut self, _: Time) -> bool {
        false
    }
}
