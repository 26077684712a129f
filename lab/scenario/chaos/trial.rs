//! One generated run: what goes wrong, and the ending that follows from it.

use std::time::Duration;

use crate::base::error::Result;
use crate::fault::{Fault, NodeFault, State, Wipe};
use crate::ops::Op;
use crate::ops::kv::{Kv, KvAction};
use crate::ops::load::{Length, Load};
use crate::ops::submit::{Sending, Submit, Values};
use crate::ops::wait::Wait;
use crate::scenario::Scenario;
use crate::scenario::step::Step;
use crate::topology::App;

#[derive(Clone)]
pub(crate) struct Trial {
    /// Its steps are the load and the faults.
    pub(crate) base: Scenario,
}

impl Trial {
    pub(crate) fn faults(&self) -> usize {
        self.base.steps.iter().filter(|step| matches!(step.op(), Some(Op::Fault(_)))).count()
    }

    /// Drops the steps that cannot be applied, as after shrinking. Returns the nodes' last states.
    pub(super) fn settle(&mut self) -> Vec<State> {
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
        let Scenario { topology, application, steps, .. } = &mut self.base;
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
                // Only the workload knows what requests its state machine takes.
                _ if application.workload.is_some() => {
                    Op::Load(Load { sending, ..Load::new(Length::Count(1)) })
                }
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
