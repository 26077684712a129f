//! The simulator as a lab that commands can drive.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use paxlab_hosts::internal::{Answer, LoadSpec};
use paxlab_switch::internal::Contents;
use paxlab_wire::internal::{Instance, NodeId, Time};

use super::Sim;
use crate::backend::status::{LabStatus, Seen};
use crate::backend::{Backend, Progress};
use crate::base::error::{Result, bad_input};
use crate::fault::{Fault, State};
use crate::record::events::{Event, Kind};
use crate::record::records::Records;
use crate::topology::Topology;

impl Backend for Sim {
    fn topology(&self) -> &Topology {
        &self.topology
    }

    fn states(&mut self) -> Result<Vec<State>> {
        Ok(self.nodes.iter().map(|node| node.state).collect())
    }

    fn status(&mut self) -> Result<LabStatus> {
        let seen: Vec<Seen> =
            self.nodes.iter_mut().map(|node| (node.state, None, node.status())).collect();
        let check = self.keeper.as_ref().and_then(|keeper| keeper.finding());
        Ok(LabStatus { check, ..LabStatus::new(&self.topology, &self.faults, &seen) })
    }

    fn apply(&mut self, fault: &Fault) -> Result<String> {
        match fault {
            Fault::Nodes(action, nodes) => self.strike(*action, nodes),
            Fault::Recover { .. } => self.recover(),
            _ => {
                let done = self.faults.apply(&self.topology, fault);
                let event = Event::new(self.now, Kind::Fault, &done);
                self.events.push(event.of_links(&self.topology, &self.faults));
                Ok(done)
            }
        }
    }

    fn registers(&mut self, node: NodeId, only: Option<Instance>) -> Result<Contents> {
        self.nodes[node.index()]
            .contents(only)
            .ok_or_else(|| bad_input("that node has no registers"))
    }

    fn submit(&mut self, via: NodeId, request: Vec<u8>, timeout: Duration) -> Receiver<Answer> {
        let (sender, receiver) = mpsc::channel();
        // Later than the reply that ended the last step.
        self.sleep(Duration::from_micros(1));
        if let Some(proposer) = &mut self.nodes[via.index()].proposer {
            let task = self.task.clone();
            let done = move |ended: std::result::Result<paxlab_hosts::Response, _>| {
                drop(task);
                _ = sender.send(ended.map(|response| (response.instance, response.value)))
            };
            proposer.submit(self.now, &request, timeout, Box::new(done));
            self.run(via, None);
        }
        receiver
    }

    fn load(&mut self, via: NodeId, spec: LoadSpec, progress: Sender<Progress>) {
        self.add_load(via, spec, progress);
    }

    fn records(&mut self) -> Result<Records> {
        self.audited_records()
    }

    fn frames(&mut self) -> Option<u64> {
        Some(self.frames_sent)
    }

    fn now(&self) -> Time {
        self.now
    }

    fn sleep(&mut self, span: Duration) {
        let until = self.now + span;
        while self.advance(until) {}
    }

    fn step(&mut self, until: Time) -> bool {
        self.advance(until)
    }
}
