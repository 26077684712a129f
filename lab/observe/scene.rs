//! What a picture of a lab shows: the topology, each node's state, and the faults on links.

use paxlab_wire::internal::NodeId;

use crate::backend::Backend;
use crate::backend::status::LabStatus;
use crate::base::error::Result;
use crate::fault::{LinkFault, LinkFaults, State};
use crate::record::events::Event;
use crate::topology::{Node, Role, Topology};

pub(crate) struct Scene {
    pub(crate) topology: Topology,
    /// By id.
    pub(crate) states: Vec<State>,
    faults: LinkFaults,
}

fn role_rank(node: &Node) -> Option<usize> {
    let order = [Role::Proposer, Role::Coordinator, Role::Acceptor, Role::Learner];
    order.iter().position(|role| node.is(*role)).map(|position| position * 2)
}

impl Scene {
    /// As the lab starts.
    pub(crate) fn planned(topology: Topology) -> Scene {
        let states = vec![State::Running; topology.nodes.len()];
        Scene { states, faults: LinkFaults::initial(&topology), topology }
    }

    /// As a running lab is now.
    pub(crate) fn live(lab: &mut dyn Backend) -> Result<Scene> {
        let status = lab.status()?;
        Ok(Scene::of(lab.topology().clone(), &status))
    }

    pub(crate) fn of(topology: Topology, status: &LabStatus) -> Scene {
        let mut scene = Scene::planned(topology);
        status.nodes.iter().for_each(|node| scene.states[node.id.index()] = node.state);
        Scene { faults: LinkFaults::listed(&scene.topology, &status.faults), ..scene }
    }

    /// As a run's events left it.
    pub(crate) fn recorded(topology: Topology, events: &[Event]) -> Scene {
        let mut scene = Scene::planned(topology);
        for Event { node, state, faults, .. } in events {
            let node = node.as_ref().and_then(|name| scene.topology.find(name).ok());
            if let (Some(node), Some(state)) = (node, state) {
                scene.states[node.id.index()] = *state;
            }
            if let Some(faults) = faults {
                scene.faults = LinkFaults::listed(&scene.topology, faults);
            }
        }
        scene
    }

    /// How far right a node is drawn. One with no part in Paxos goes between its neighbours.
    pub(crate) fn rank(&self, node: &Node) -> usize {
        let around = || node.peers.iter().filter_map(|peer| role_rank(self.topology.node(*peer)));
        let between = || ((around().min().unwrap_or(0) + around().max().unwrap_or(0)) / 2) | 1;
        role_rank(node).unwrap_or_else(between)
    }

    /// Each link, with its left end first.
    pub(crate) fn links(&self) -> impl Iterator<Item = [NodeId; 2]> {
        self.topology.links.iter().map(|link| {
            let mut ends = link.ends;
            ends.sort_by_key(|end| self.rank(self.topology.node(*end)));
            ends
        })
    }

    /// The node's state, unless it is running.
    pub(crate) fn trouble(&self, node: &Node) -> Option<State> {
        Some(self.states[node.id.index()]).filter(|state| *state != State::Running)
    }

    /// What stands under a node's name: its roles if the name does not say them, and its state.
    pub(crate) fn captions(&self, node: &Node) -> Vec<String> {
        let roles: Vec<String> = node.roles.iter().map(ToString::to_string).collect();
        let roles = format!("{}{}", if node.standby { "standby " } else { "" }, roles.join(", "));
        let roles = Some(roles).filter(|roles| !node.name.starts_with(roles));
        roles.into_iter().chain(self.trouble(node).map(|state| state.to_string())).collect()
    }

    fn fault(&self, hop: [NodeId; 2]) -> LinkFault {
        self.faults.get(hop).copied().unwrap_or_default()
    }

    /// Whether a link passes nothing in one direction or both.
    pub(crate) fn is_cut(&self, [a, b]: [NodeId; 2]) -> bool {
        self.fault([a, b]).is_cut() || self.fault([b, a]).is_cut()
    }

    /// A link's faults: one line if its directions are alike, else one for each that has any.
    pub(crate) fn link_faults(&self, [a, b]: [NodeId; 2]) -> Vec<String> {
        let [there, back] = [[a, b], [b, a]].map(|hop| self.fault(hop).to_string());
        if there == back {
            return Vec::from_iter(Some(there).filter(|fault| !fault.is_empty()));
        }
        let faulty = [(b, there), (a, back)].into_iter().filter(|(_, fault)| !fault.is_empty());
        faulty.map(|(to, fault)| format!("to {}: {fault}", self.topology.name_of(to))).collect()
    }

    /// Every link's faults, with the names of its ends.
    pub(crate) fn fault_lines(&self) -> impl Iterator<Item = String> {
        self.topology.links.iter().flat_map(|link| {
            let [a, b] = link.ends.map(|end| self.topology.name_of(end));
            self.link_faults(link.ends).into_iter().map(move |fault| format!("{a} – {b}: {fault}"))
        })
    }

    /// The port at each end of a link, from 1.
    pub(crate) fn ports(&self, [a, b]: [NodeId; 2]) -> [usize; 2] {
        [[a, b], [b, a]].map(|[from, to]| self.topology.port(from, to).unwrap_or(0) + 1)
    }
}
