//! What a wipe and a power cut take from a dead node, and the recovery after them.

use std::fs;
use std::io;
use std::sync::Arc;

use paxlab_hosts::internal::{Chain, Disk, Folder, Gauge, Medium, log_name};
use paxlab_nic::internal::{during, now};
use paxlab_wire::internal::{Config, Instance, NodeId};

use super::Controller;
use crate::backend::status::after_power_cut;
use crate::base::error::{Exit, Result};
use crate::fault::{NodeFault, State, Wipe, recovered, restarts_in_recovery};
use crate::record::events::{Event, Kind};
use crate::record::file::{Loss, retire};
use crate::topology::Role;

impl Controller {
    pub(super) fn records(&self) -> Arc<dyn Folder> {
        Arc::new(Disk(self.run.records_folder()))
    }

    fn lose_registers(&self, id: NodeId) -> Result {
        let Config { name, registers, .. } = &self.processes[id.index()].config;
        match if registers.is_dir() {
            fs::remove_dir_all(registers)
        } else {
            fs::remove_file(registers)
        } {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => Ok(other.map_err(during(format_args!("wipe {name}")))?),
        }
    }

    /// Changes a learner's files while no check opens or frees any.
    fn alone<T>(&mut self, change: impl FnOnce(&mut Controller) -> Result<T>) -> Result<T> {
        let lock = self.run.records_lock().map_err(during("open the records"))?;
        // Where there are no locks, the check that frees records does not run.
        let _ = lock.lock();
        change(self)
    }

    /// Takes away a dead node's registers and log.
    pub(super) fn lose_all(&mut self, id: NodeId, loss: Loss) -> Result {
        self.lose_registers(id)?;
        self.alone(|this| {
            let config = &this.processes[id.index()].config;
            let retired = retire(&*this.records(), &config.name, config.boot_count(), loss);
            let retired = retired.map_err(during(format_args!("wipe {}", config.name)))?;
            retired.map_or(Ok(()), |name| this.expect_record(id, &name))
        })
    }

    /// Takes away a dead node's registers, and all of its log that it had not synced.
    pub(super) fn cut_power(&mut self, id: NodeId) -> Result {
        let status = &mut self.processes[id.index()].status;
        *status = after_power_cut(&self.topology, id, status);
        let (folder, log) = (self.records(), log_name(self.topology.name_of(id)));
        let action = || during(format!("cut off what is not synced of {log}"));
        let Some(synced) = Gauge::Synced.get(&*folder, &log).map_err(action())? else {
            self.processes[id.index()].status.applied = None;
            return self.lose_all(id, Loss::Cut);
        };
        self.alone(|_| {
            let log = Chain::own(&folder, &log, u64::MAX).map_err(action())?;
            Ok(log.size().and_then(|size| log.truncate(synced.min(size))).map_err(action())?)
        })
    }

    /// Starts nodes, and returns once they all answer.
    fn start_all(&mut self, nodes: &[NodeId]) -> Result {
        for id in nodes {
            let name = self.topology.name_of(*id);
            let event = Event::new(now(), Kind::Fault, &format!("restarted {name} to recover"));
            self.record(&event.of_node(name, State::Running))?;
            self.start(*id)?;
        }
        nodes.iter().try_for_each(|id| self.await_ready(*id))
    }

    fn restart_from_logs(&mut self) -> Result<Instance> {
        let all = self.topology.nodes.iter();
        let restarted =
            all.filter(|node| restarts_in_recovery(node, self.processes[node.id.index()].state));
        let (learners, others): (Vec<NodeId>, Vec<NodeId>) =
            restarted.map(|node| node.id).partition(|id| self.topology.node(*id).is(Role::Learner));
        [&learners, &others]
            .into_iter()
            .flatten()
            .try_for_each(|id| self.strike(NodeFault::Restart(Wipe::No), *id))?;
        // A vote from before could be for a value that is now chosen afresh.
        self.links.shaper.discard(self.topology.params.mtu).map_err(during("empty the links"))?;
        self.start_all(&learners)?;
        let ends: Option<Vec<Instance>> =
            learners.iter().map(|id| self.processes[id.index()].status.applied).collect();
        let after = ends.and_then(|ends| ends.into_iter().max());
        let after = after.ok_or_else(|| {
            Exit::Machine.because("a learner cannot write its log; make room, and recover again")
        })?;
        for id in &others {
            self.lose_registers(*id)?;
            let process = &mut self.processes[id.index()];
            process.status.voting = process.status.voting.map(|_| false);
        }
        self.tell_switches(Some(after));
        let started = self.start_all(&others);
        self.tell_switches(None);
        started.map(|()| after)
    }

    fn tell_switches(&mut self, after: Option<Instance>) {
        let tables = self.processes.iter_mut().filter_map(|process| process.config.tables.as_mut());
        tables.for_each(|tables| tables.recover_after = after);
    }

    pub(super) fn recover(&mut self) -> Result<String> {
        let after = self.restart_from_logs();
        self.reroute();
        after.map(recovered)
    }
}
