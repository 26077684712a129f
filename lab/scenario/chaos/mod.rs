//! Generated scenarios: faults from a seed under load, then healing, and a demand for progress.

mod schedule;
mod shrink;

use std::time::Duration;

use fastrand::Rng;

use crate::base::error::Result;
use crate::cli::LabCommand;
use crate::fault::{Fault, State};
use crate::scenario::file::{Expectation, StepEntry};
use crate::scenario::{Scenario, Step};
use crate::topology::file::Paxos;
use crate::topology::source::Source;
use crate::topology::{App, Topology};
pub(crate) use shrink::shrink;

/// A scenario in two parts: what goes wrong, and the ending that follows from it.
#[derive(Clone)]
pub(crate) struct Trial {
    /// Its steps are the load and the faults.
    pub(crate) base: Scenario,
}

/// Other windows and header widths for the same graph.
fn variation(rng: &mut Rng, topology: &Topology) -> Paxos {
    let room = topology.params.layout.value_bytes as u32;
    Paxos {
        instance_bits: rng.choice([16, 32, 64]),
        round_bits: rng.choice([8, 16, 32]),
        acceptor_id_bits: rng.choice([0, 8, 16, 64]),
        value_bytes: rng.choice([80, 200, room.saturating_sub(16).clamp(80, 1024)]),
        pad: Some(rng.bool()),
        window: rng.choice([4, 4, 5, 8, 32, 256, 4096]),
        ..Paxos::default()
    }
}

fn step(topology: &Topology, line: String, background: bool) -> Result<Step> {
    let entry = StepEntry { line, background: background.then_some(true), ..StepEntry::default() };
    Step::new(entry, topology, &topology.folder, false)
}

impl Trial {
    pub(crate) fn generate(
        source: &Source,
        topology: &Topology,
        seed: u64,
        duration: Duration,
        simulated: bool,
        vary: bool,
    ) -> Result<Trial> {
        let (rng, mut source) = (&mut Rng::with_seed(seed), source.clone());
        let topology = if vary {
            source.paxos = variation(rng, topology);
            source.load()?
        } else {
            topology.clone()
        };
        let mut steps =
            vec![step(&topology, schedule::load(rng, &topology, duration, simulated), true)?];
        for line in schedule::faults(rng, &topology, duration, simulated) {
            steps.push(step(&topology, line, false)?);
        }
        let (name, folder) = (format!("{}-seed-{seed}", topology.name), topology.folder.clone());
        Ok(Trial {
            base: Scenario {
                name,
                source,
                topology,
                folder,
                seed,
                expectation: Expectation::Ok,
                steps,
            },
        })
    }

    pub(crate) fn faults(&self) -> usize {
        self.base
            .steps
            .iter()
            .filter(|step| matches!(step.command(), Some(LabCommand::Fault(_))))
            .count()
    }

    /// Drops the steps that cannot be applied, as after shrinking. Returns the nodes' last states.
    fn settle(&mut self) -> Vec<State> {
        let Scenario { topology, steps, .. } = &mut self.base;
        let mut states = vec![State::Running; topology.nodes.len()];
        steps.retain(|step| {
            let Some(LabCommand::Fault(fault)) = step.command() else { return true };
            let Ok(Fault::Nodes(action, nodes)) = fault.resolve(topology) else { return true };
            let after: Result<Vec<State>> =
                nodes.iter().map(|id| action.after("", states[id.index()])).collect();
            after
                .map(|after| {
                    nodes.iter().zip(after).for_each(|(id, state)| states[id.index()] = state)
                })
                .is_ok()
        });
        states
    }

    /// The whole scenario: after the faults everything is mended, and every node must work.
    pub(crate) fn with_ending(mut self) -> Result<Scenario> {
        let states = self.settle();
        let Scenario { topology, steps, .. } = &mut self.base;
        let mut lines = vec!["heal".to_owned()];
        for (verb, state) in [("resume", State::Paused), ("restart", State::Killed)] {
            let names: Vec<&str> = topology
                .in_file_order()
                .filter(|node| states[node.id.index()] == state)
                .map(|node| node.name.as_str())
                .collect();
            lines.extend((!names.is_empty()).then(|| format!("{verb} {}", names.join(" "))));
        }
        let verb = if topology.app == App::Kv { "kv put healed yes" } else { "submit ok" };
        let proposers = topology
            .members
            .proposers
            .iter()
            .map(|id| topology.node(*id))
            .filter(|node| node.answers());
        lines.extend(proposers.map(|node| format!("{verb} --via {} --timeout 10s", node.name)));
        lines.push("wait --timeout 20s".into());
        for line in lines {
            steps.push(step(topology, line, false)?);
        }
        Ok(self.base)
    }
}
