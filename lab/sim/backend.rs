//! The simulator as a lab that commands can drive.

use std::fs;
use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use paxlab_hosts::internal::{Answer, LoadSpec};
use paxlab_nic::internal::during;
use paxlab_switch::internal::Contents;
use paxlab_wire::internal::{Instance, NodeId, Time};

use super::Sim;
use crate::backend::status::{LabStatus, Seen};
use crate::backend::{Backend, Progress};
use crate::base::error::{Result, bad_input};
use crate::base::home::home;
use crate::fault::{Fault, NodeFault, State, Wipe};
use crate::record::events::{Event, Journal, Kind};
use crate::record::records::{Records, last_instance, second_value};
use crate::record::run::Run;
use crate::record::violation::{Violation, ViolationKind};
use crate::topology::Topology;
use crate::topology::source::Source;

impl Sim {
    fn apply_to(&mut self, action: NodeFault, id: NodeId) -> Result<String> {
        let mut wiped = action == NodeFault::Restart(Wipe::Yes);
        match action {
            NodeFault::Pause => self.nodes[id.index()].state = State::Paused,
            NodeFault::Resume => {
                self.nodes[id.index()].state = State::Running;
                for (port, frame) in std::mem::take(&mut self.nodes[id.index()].backlog) {
                    self.run(id, Some((port, &frame)));
                }
                self.run(id, None);
            }
            NodeFault::Kill | NodeFault::Restart(_)
                if self.nodes[id.index()].state != State::Killed =>
            {
                self.suspend_loads(id);
                self.nodes[id.index()].kill();
            }
            _ => {}
        }
        if action == NodeFault::Restart(Wipe::IfSurvivable) {
            let reach = self.nodes[id.index()]
                .log
                .clone()
                .map(|log| last_instance(log))
                .unwrap_or_default();
            wiped = self.status()?.survives_wipe(id, reach);
        }
        wiped |= matches!(action, NodeFault::Restart(_)) && self.topology.node(id).is_on_bmv2();
        if wiped {
            self.nodes[id.index()].wipe();
        }
        if let NodeFault::Restart(_) = action {
            self.start(id)?;
        }
        let done = action.describe(self.topology.name_of(id), wiped);
        let event = Event::new(self.now, Kind::Fault, &done);
        self.events.push(event.of_node(self.topology.name_of(id), action.result()));
        Ok(done)
    }

    /// Writes a run folder, so that `log`, `history`, `check` and `report` can read this run too.
    pub(crate) fn save(&self, name: &str, source: &Source) -> Result<Run> {
        let (run, _lock) = Run::create(&home()?, name, source, Time(0))?;
        let write = || -> io::Result<()> {
            let mut journal = Journal::create(&run)?;
            self.events.iter().try_for_each(|event| journal.write(event))?;
            self.oracle.violation.iter().try_for_each(|(at, text)| {
                journal.write(&Event::new(*at, Kind::Violation, text))
            })?;
            for (node, planned) in self.nodes.iter().zip(&self.topology.nodes) {
                fs::write(run.output(&planned.name), &node.output)?;
                for record in &node.records {
                    let mut bytes = vec![0; record.size() as usize];
                    record.medium.read(&mut bytes, 0)?;
                    fs::write(run.records_folder().join(&record.name), bytes)?;
                    journal.write(&Event::new(self.now, Kind::Record, &record.name))?;
                }
            }
            journal.write(&Event::new(self.now, Kind::Down, "down"))
        };
        write().map_err(during(format_args!("save the run in {}", run.folder.display())))?;
        Ok(run)
    }
}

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
        Ok(LabStatus::new(&self.topology, &self.faults, &seen))
    }

    fn apply(&mut self, fault: &Fault) -> Result<String> {
        let Fault::Nodes(action, nodes) = fault else {
            let done = self.faults.apply(&self.topology, fault);
            let event = Event::new(self.now, Kind::Fault, &done);
            self.events.push(event.of_links(&self.topology, &self.faults));
            return Ok(done);
        };
        for id in nodes {
            action.after(self.topology.name_of(*id), self.nodes[id.index()].state)?;
        }
        let done: Vec<String> =
            nodes.iter().map(|id| self.apply_to(*action, *id)).collect::<Result<_>>()?;
        Ok(done.join("\n"))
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
        let machine = self.application.machine.clone();
        let mut records = Records { machine, ..Records::empty(&self.topology) };
        for record in self.nodes.iter().flat_map(|node| &node.records) {
            if record.name.ends_with(".log") {
                self.oracle.audit(self.now, record, records.value_bytes);
                records.logs.push(record.clone());
            } else {
                records.histories.push((record.clone(), record.size()));
            }
        }
        let panic = self.panic.get().map(|text| format!("the state machine panicked: {text}"));
        records
            .findings
            .extend(panic.map(|text| Violation::outside(ViolationKind::Crash, None, text)));
        let seen = self
            .oracle
            .violation
            .iter()
            .map(|(_, text)| Violation::outside(ViolationKind::BadChoice, None, text.clone()));
        // The oracle sees all that a learner does, so a learner alone would be raising a false alarm.
        let witnessed =
            self.nodes.iter().zip(&self.topology.nodes).filter_map(|(node, planned)| {
                Some(second_value(&self.topology, &planned.name, node.conflict.get()?))
            });
        records.findings.extend(seen.chain(witnessed).take(1));
        Ok(records)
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
