//! What operations need from a lab, so that each runs in namespaces and in the simulator.

pub(crate) mod frame;
pub(crate) mod reach;
pub(crate) mod status;

use std::sync::mpsc::{Receiver, Sender, TryRecvError};
use std::time::Duration;

use paxlab_hosts::internal::{Answer, LoadSpec, LoadStats};
use paxlab_switch::internal::Contents;
use paxlab_wire::internal::{Instance, NodeId, Time};

use crate::backend::status::LabStatus;
use crate::base::error::Result;
use crate::fault::{Fault, State};
use crate::record::records::Records;
use crate::topology::Topology;

/// How one proposer's share of a load stands.
pub(crate) struct Progress {
    pub(crate) proposer: NodeId,
    /// A timed load goes on after its proposer restarts, counting afresh in a new stint.
    pub(crate) stint: u32,
    pub(crate) stats: LoadStats,
    pub(crate) last: bool,
}

pub(crate) trait Backend {
    fn topology(&self) -> &Topology;
    /// Each node's state, by id.
    fn states(&mut self) -> Result<Vec<State>>;
    fn status(&mut self) -> Result<LabStatus>;
    /// Applies a fault in full or fails. Returns what it did, for people.
    fn apply(&mut self, fault: &Fault) -> Result<String>;
    /// Those of a built-in switch, in any state.
    fn registers(&mut self, node: NodeId, only: Option<Instance>) -> Result<Contents>;
    fn submit(&mut self, via: NodeId, request: Vec<u8>, timeout: Duration) -> Receiver<Answer>;
    fn load(&mut self, via: NodeId, spec: LoadSpec, progress: Sender<Progress>);
    fn records(&mut self) -> Result<Records>;
    /// The free bytes on the disk that the records go to, if they can fill one.
    fn room(&self) -> Option<u64> {
        None
    }
    /// How many frames all links have carried, if that can be told.
    fn frames(&mut self) -> Option<u64>;
    fn now(&self) -> Time;
    fn sleep(&mut self, span: Duration);
    /// Runs one event of a lab that stands still otherwise. A real lab returns false.
    fn step(&mut self, until: Time) -> bool;
}

/// Waits for a message, in the lab's own time.
pub(crate) fn receive<T>(lab: &mut dyn Backend, receiver: &Receiver<T>, until: Time) -> Option<T> {
    loop {
        match receiver.try_recv() {
            Err(TryRecvError::Empty) if lab.step(until) => {}
            Err(TryRecvError::Empty) => return receiver.recv_timeout(until.since(lab.now())).ok(),
            other => return other.ok(),
        }
    }
}
