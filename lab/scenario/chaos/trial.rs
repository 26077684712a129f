//! One generated run: what goes wrong, and the ending that follows from it.

use std::time::Duration;

use crate::backend::reach::Reach;
use crate::base::error::Result;
use crate::base::input::scalar::Span;
use crate::fault::{Fault, LinkFaults, NodeFault, State, Wipe};
use crate::ops::kv::{Kv, KvAction};
use crate::ops::load::{Demand, Length, Load};
use crate::ops::submit::{Sending, Submit, Values};
use crate::ops::wait::Wait;
use crate::ops::{Op, recover};
use crate::scenario::Scenario;
use crate::scenario::step::Step;
use crate::topology::{App, Node, Topology};

#[derive(Clone)]
pub(crate) struct Trial {
    /// Its steps are the load, and the faults that come and go.
    pub(crate) base: Scenario,
    /// Faults that come once the lab has settled again, and stay while it must answer.
    pub(super) lasting: Vec<Fault<String>>,
}

/// How many times longer things take than on short links.
pub(super) fn slowness(topology: &Topology) -> u32 {
    (topology.params.round_trip.as_millis() * 3 / 200).clamp(1, 1000) as u32
}

/// How long a correct lab may take to answer: many elections, over the longest conceivable detour.
fn patience(topology: &Topology) -> Duration {
    let (params, directions) = (&topology.params, || topology.directions().map(|(_, it)| it));
    let detour: Duration =
        directions().map(|it| it.delay(params.mtu) + it.channel.queue_time(params.mtu)).sum();
    let lossy = directions().any(|it| it.impairment.loss.is_some_and(|loss| loss.0 > 5.0));
    let patience = ((params.election_timeout + detour) * 20).max(Duration::from_secs(10));
    Duration::from_secs(patience.as_secs() * if lossy { 10 } else { 1 }).min(Span::LONGEST / 2)
}

fn healthy(topology: &Topology) -> Vec<State> {
    vec![State::Running; topology.nodes.len()]
}

/// Whether, with no fault but those declared, any leader reaches every acceptor and learner.
pub(super) fn is_connected(topology: &Topology) -> bool {
    let reach = Reach::new(topology, &healthy(topology), &LinkFaults::initial(topology));
    topology.members.coordinators.iter().all(|leader| reach.straggler(*leader).is_none())
}

/// Whether it must come back whole from any power cut.
pub(super) fn is_durable(topology: &Topology) -> bool {
    let (params, on_bmv2) = (topology.params, topology.nodes.iter().any(Node::is_on_bmv2));
    params.records.sync
        && params.safe_rejoin
        && !on_bmv2
        && recover::validate(topology).is_ok()
        && is_connected(topology)
}

/// Applies a fault of nodes to `states`. Returns false if the nodes cannot take it.
fn strike(topology: &Topology, states: &mut [State], fault: &Fault<String>) -> bool {
    let Ok(Fault::Nodes(action, nodes)) = fault.resolve(topology) else { return true };
    let applies = nodes.iter().all(|id| action.after("", states[id.index()]).is_ok());
    nodes.iter().filter(|_| applies).for_each(|id| states[id.index()] = action.result());
    applies
}

impl Trial {
    pub(crate) fn faults(&self) -> usize {
        let passing = self.base.steps.iter().filter(|step| matches!(step.op(), Some(Op::Fault(_))));
        passing.count() + self.lasting.len()
    }

    /// How many steps and lasting faults it has.
    pub(super) fn len(&self) -> usize {
        self.base.steps.len() + self.lasting.len()
    }

    /// Without the steps and lasting faults at these positions, and what then cannot be applied.
    pub(super) fn without(mut self, unwanted: &dyn Fn(usize) -> bool) -> Trial {
        let Scenario { topology, steps, .. } = &mut self.base;
        let (mut position, states) = (0.., &mut healthy(topology));
        steps.retain(|step| {
            !position.next().is_some_and(unwanted)
                && if let Some(Op::Fault(fault)) = step.op() {
                    strike(topology, states, fault)
                } else {
                    true
                }
        });
        self.lasting.retain(|_| !position.next().is_some_and(unwanted));
        self
    }

    /// A request through each proposer to which the progress rule applies.
    fn demands(&self, states: &[State], faults: &LinkFaults) -> Vec<Op> {
        let Scenario { topology, application, .. } = &self.base;
        let reach = Reach::new(topology, states, faults);
        let proposers = topology.members.proposers.iter().map(|id| topology.node(*id));
        let served =
            proposers.filter(|node| node.answers() && reach.obstacle(node.id, None).is_none());
        let demand = |sending: Sending| match topology.app {
            // Only the workload knows what requests its state machine takes.
            _ if application.workload.is_some() => {
                Op::Load(Load { sending, ..Load::new(Length::Count(1)) })
            }
            App::Kv => Op::Kv(Kv {
                action: KvAction::Put { key: "healed".into(), value: "yes".into() },
                sending,
            }),
            App::Echo => Op::Submit(Submit { values: Values::One(b"ok".into()), sending }),
        };
        served
            .map(|node| {
                demand(Sending { via: Some(node.name.clone()), timeout: patience(topology) })
            })
            .collect()
    }

    /// Mends the links and the nodes that are left in `states`, and demands that all works.
    fn recovery(&self, states: &[State]) -> Vec<Op> {
        let topology = &self.base.topology;
        let mut ops = vec![Op::Fault(Fault::Heal { keep_declared: true })];
        for (action, state) in
            [(NodeFault::Resume, State::Paused), (NodeFault::Restart(Wipe::No), State::Killed)]
        {
            let nodes = topology.in_file_order().filter(|node| states[node.id.index()] == state);
            let names: Vec<String> = nodes.map(|node| node.name.clone()).collect();
            ops.extend((!names.is_empty()).then_some(Op::Fault(Fault::Nodes(action, names))));
        }
        let is_cut = |step: &Step| {
            matches!(step.op(), Some(Op::Fault(Fault::Nodes(NodeFault::PowerCut, _))))
        };
        ops.extend(
            self.base
                .steps
                .iter()
                .any(is_cut)
                .then_some(Op::Fault(Fault::Recover { if_needed: true })),
        );
        ops.extend(self.demands(&healthy(topology), &LinkFaults::initial(topology)));
        let wait = Op::Wait(Wait { leader: None, timeout: patience(topology) * 2 });
        ops.extend(is_connected(topology).then_some(wait));
        ops
    }

    /// The lasting faults, which meet requests in flight, and the demands while they last.
    fn endurance(&self) -> Result<Vec<Step>> {
        let topology = &self.base.topology;
        let (mut states, mut links) = (healthy(topology), LinkFaults::initial(topology));
        let span = Duration::from_millis(100) * slowness(topology);
        let rate = Some(20.0 / span.as_secs_f64());
        let load = Load { rate, demand: Demand::Nothing, ..Load::new(Length::Timed(span)) };
        let mut steps = vec![Step::of(Op::Load(load)).in_background(), Step::sleep(span / 2)];
        for fault in &self.lasting {
            match fault.resolve(topology)? {
                Fault::Nodes(..) => _ = strike(topology, &mut states, fault),
                fault => _ = links.apply(topology, &fault),
            }
            steps.push(Step::of(Op::Fault(fault.clone())));
        }
        let ending = [self.demands(&states, &links), self.recovery(&states)].concat();
        Ok(steps.into_iter().chain(ending.into_iter().map(Step::of)).collect())
    }

    /// The whole scenario.
    pub(crate) fn with_ending(self) -> Result<Scenario> {
        let Scenario { topology, steps, .. } = &self.base;
        let mut states = healthy(topology);
        for op in steps.iter().filter_map(Step::op) {
            if let Op::Fault(fault) = op {
                strike(topology, &mut states, fault);
            }
        }
        let mut ending: Vec<Step> = self.recovery(&states).into_iter().map(Step::of).collect();
        ending.iter().filter_map(Step::op).try_for_each(|op| op.validate(topology))?;
        if !self.lasting.is_empty() {
            ending.extend(self.endurance()?);
        }
        Ok(Scenario { steps: [steps.clone(), ending].concat(), ..self.base })
    }
}
