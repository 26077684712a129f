//! Faults of simulated nodes, and recovery.

use std::time::Duration;

use paxlab_wire::internal::{Instance, NodeId};

use super::{Event as Pending, Sim};
use crate::backend::Backend;
use crate::backend::status::after_power_cut;
use crate::base::error::Result;
use crate::fault::{NodeFault, State, Wipe, recovered, restarts_in_recovery};
use crate::record::events::{Event, Kind};
use crate::record::file::{Loss, last_instance};
use crate::topology::Role;

/// A learner's end comes within so many changes to its disk, or else after this time.
const LAST_STEPS: u32 = 24;
const LAST_MOMENTS: Duration = Duration::from_millis(50);

impl Sim {
    /// Runs on until one of `nodes` is between two steps of a write, a snapshot or a compaction.
    fn catch_writing(&mut self, nodes: &[NodeId]) {
        let retention = self.topology.params.records;
        let writes = |id: &&NodeId| {
            let node = &self.nodes[id.index()];
            node.learner.is_some()
                && node.state == State::Running
                && (retention.sync || retention.keep.is_some())
        };
        let Some(id) = self.rng.choice(Vec::from_iter(nodes.iter().filter(writes))) else { return };
        let (node, until) = (&self.nodes[id.index()], self.now + LAST_MOMENTS);
        let (disk, said) = (node.disk.clone(), node.output.len());
        if !disk.has_failed() {
            disk.fail_after(Some(self.rng.u32(..LAST_STEPS)));
        }
        while !disk.has_failed() && self.advance(until) {}
        // It has died, and so cannot complain of its disk.
        self.nodes[id.index()].output.truncate(said);
    }

    fn end(&mut self, id: NodeId) {
        if self.nodes[id.index()].state != State::Killed {
            self.suspend_loads(id);
            self.nodes[id.index()].kill();
        }
    }

    fn note(&mut self, id: NodeId, done: &str) {
        let event = Event::new(self.now, Kind::Fault, done);
        self.events.push(event.of_node(self.topology.name_of(id), self.nodes[id.index()].state));
    }

    pub(super) fn strike(&mut self, action: NodeFault, nodes: &[NodeId]) -> Result<String> {
        for id in nodes {
            action.after(self.topology.name_of(*id), self.nodes[id.index()].state)?;
        }
        if !matches!(action, NodeFault::Pause | NodeFault::Resume) {
            self.catch_writing(nodes);
            nodes.iter().for_each(|id| self.end(*id));
        }
        let done: Vec<String> =
            nodes.iter().map(|id| self.follow_up(action, *id)).collect::<Result<_>>()?;
        Ok(done.join("\n"))
    }

    fn follow_up(&mut self, action: NodeFault, id: NodeId) -> Result<String> {
        let (node, mut wiped) = (&mut self.nodes[id.index()], false);
        match action {
            NodeFault::Kill => {}
            NodeFault::PowerCut => {
                node.cut_power(&mut self.rng)?;
                node.last_status = after_power_cut(&self.topology, id, &node.last_status);
            }
            NodeFault::Pause => node.state = State::Paused,
            NodeFault::Resume => {
                node.state = State::Running;
                for (port, frame) in std::mem::take(&mut node.backlog) {
                    self.run(id, Some((port, &frame)));
                }
                self.run(id, None);
            }
            NodeFault::Restart(wipe) => {
                let reach =
                    || last_instance(&self.nodes[id.index()].folder(), self.topology.name_of(id));
                let reach = (wipe == Wipe::IfSurvivable).then(reach);
                wiped = wipe == Wipe::Yes || self.topology.node(id).is_on_bmv2();
                if let Some(reach) = reach {
                    wiped |= self.status()?.survives_wipe(id, reach);
                }
                if wiped {
                    self.nodes[id.index()].lose_all(Loss::Wiped)?;
                }
                self.start(id)?;
            }
        }
        let done = action.describe(self.topology.name_of(id), wiped);
        self.note(id, &done);
        Ok(done)
    }

    pub(super) fn recover(&mut self) -> Result<String> {
        let all = self.topology.nodes.iter();
        let restarted =
            all.filter(|node| restarts_in_recovery(node, self.nodes[node.id.index()].state));
        let mut nodes = Vec::from_iter(restarted.map(|node| (!node.is(Role::Learner), node.id)));
        nodes.iter().for_each(|(_, id)| self.end(*id));
        self.queue.remove(|pending| matches!(pending, Pending::Frame(..)));
        // The learners first, since their logs say where to go on.
        nodes.sort();
        let mut after = Instance(0);
        for (_, id) in nodes {
            let node = &mut self.nodes[id.index()];
            node.lose_registers();
            node.config.tables.iter_mut().for_each(|tables| tables.recover_after = Some(after));
            let started = self.start(id);
            let node = &mut self.nodes[id.index()];
            node.config.tables.iter_mut().for_each(|tables| tables.recover_after = None);
            started?;
            after = after.max(node.status().applied.unwrap_or_default());
            self.note(id, &format!("restarted {} to recover", self.topology.name_of(id)));
        }
        self.oracle.reopen(after);
        Ok(recovered(after))
    }
}
