//! Generated scenarios: faults from a seed under load, then healing, and a demand for progress.

mod schedule;
mod shrink;

use std::time::Duration;

use fastrand::Rng;

use crate::base::error::Result;
use crate::fault::{Fault, NodeFault, State, Wipe};
use crate::ops::Op;
use crate::ops::kv::{Kv, KvAction};
use crate::ops::submit::{Sending, Submit, Values};
use crate::ops::wait::Wait;
use crate::scenario::Scenario;
use crate::scenario::file::Expectation;
use crate::scenario::step::Step;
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
        let load = Op::Load(schedule::load(rng, &topology, duration, simulated));
        load.validate(&topology)?;
        let mut steps = vec![Step::of(load).in_background()];
        steps.extend(schedule::faults(rng, &topology, duration, simulated));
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
        self.base.steps.iter().filter(|step| matches!(step.op(), Some(Op::Fault(_)))).count()
    }

    /// Drops the steps that cannot be applied, as after shrinking. Returns the nodes' last states.
    fn settle(&mut self) -> Vec<State> {
        let Scenario { topology, steps, .. } = &mut self.base;
        let mut states = vec![State::Running; topology.nodes.len()];
        steps.retain(|step| {
            let Some(Op::Fault(fault)) = step.op() else { return true };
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
        let mut ops = vec![Op::Fault(Fault::Heal)];
        for (action, state) in
            [(NodeFault::Resume, State::Paused), (NodeFault::Restart(Wipe::No), State::Killed)]
        {
            let nodes = topology.in_file_order().filter(|node| states[node.id.index()] == state);
            let names: Vec<String> = nodes.map(|node| node.name.clone()).collect();
            ops.extend((!names.is_empty()).then_some(Op::Fault(Fault::Nodes(action, names))));
        }
        let proposers = topology.members.proposers.iter().map(|id| topology.node(*id));
        for proposer in proposers.filter(|node| node.answers()) {
            let sending =
                Sending { via: Some(proposer.name.clone()), timeout: Duration::from_secs(10) };
            ops.push(match topology.app {
                App::Kv => Op::Kv(Kv {
                    action: KvAction::Put { key: "healed".into(), value: "yes".into() },
                    sending,
                }),
                App::Echo => Op::Submit(Submit { values: Values::One(b"ok".into()), sending }),
            });
        }
        ops.push(Op::Wait(Wait { leader: None, timeout: Duration::from_secs(20) }));
        ops.iter().try_for_each(|op| op.validate(topology))?;
        steps.extend(ops.into_iter().map(Step::of));
        Ok(self.base)
    }
}
