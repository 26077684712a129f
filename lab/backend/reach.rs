//! Whether the progress rule applies, worked out from the graph alone. It shares no logic with the
//! nodes' routing, since chaos holds that against it.

use paxlab_wire::internal::NodeId;

use crate::fault::{LinkFaults, State};
use crate::topology::Topology;

pub(crate) struct Reach<'a> {
    topology: &'a Topology,
    /// For each sender, whether its frames get to each node, both by id.
    paths: Vec<Vec<bool>>,
    running: Vec<bool>,
    /// The acceptors that do not vote.
    pub(crate) wiped: Vec<NodeId>,
}

impl<'a> Reach<'a> {
    /// `states` is by id.
    pub(crate) fn new(topology: &'a Topology, states: &[State], faults: &LinkFaults) -> Reach<'a> {
        let running: Vec<bool> = states.iter().map(|state| *state == State::Running).collect();
        let paths = topology.nodes.iter().map(|sender| {
            let mut reached = vec![false; running.len()];
            // A pipeline is its own neighbour. A host must be answered by way of a switch.
            reached[sender.id.index()] = running[sender.id.index()] && sender.has_pipeline();
            let mut frontier = Vec::from_iter(running[sender.id.index()].then_some(sender));
            while let Some(node) = frontier.pop() {
                for peer in node.peers.iter().filter(|peer| running[peer.index()]) {
                    if !reached[peer.index()] && !faults.blocks([node.id, *peer]) {
                        reached[peer.index()] = true;
                        frontier.extend(Some(topology.node(*peer)).filter(|peer| peer.forwards()));
                    }
                }
            }
            reached
        });
        Reach { topology, paths: paths.collect(), running, wiped: Vec::new() }
    }

    fn path(&self, from: NodeId, to: NodeId) -> bool {
        self.paths[from.index()][to.index()]
    }

    fn mutual(&self, a: NodeId, b: NodeId) -> bool {
        self.path(a, b) && self.path(b, a)
    }

    /// Names the direction that is missing between two nodes.
    fn missing(&self, a: NodeId, b: NodeId) -> String {
        let [from, to] =
            if self.path(a, b) { [b, a] } else { [a, b] }.map(|id| self.topology.name_of(id));
        format!("{from} has no path to {to}")
    }

    fn running(&self, nodes: impl IntoIterator<Item = NodeId>) -> Vec<NodeId> {
        nodes.into_iter().filter(|id| self.running[id.index()]).collect()
    }

    /// The coordinators that can lead for good, since they have a majority and a learner, or why
    /// there is none.
    pub(crate) fn leaders(&self) -> Result<Vec<NodeId>, String> {
        let members = &self.topology.members;
        let voters = self.running(members.each_acceptor().filter(|id| !self.wiped.contains(id)));
        let (coordinators, learners) =
            (self.running(members.coordinators.clone()), self.running(members.learners.clone()));
        // Says what each of `leaders` lacks, by its first gap among `peers`.
        let gaps = |leaders: &[NodeId], peers: &[NodeId]| {
            let gap = |leader: &NodeId| {
                Some(self.missing(*leader, *peers.iter().find(|it| !self.mutual(*leader, **it))?))
            };
            leaders.iter().take(3).filter_map(gap).collect::<Vec<_>>().join("; ")
        };
        let mut quorate = coordinators.clone();
        quorate.retain(|it| {
            voters.iter().filter(|voter| self.mutual(*it, **voter)).count() >= members.quorum()
        });
        if quorate.is_empty() {
            return Err(format!(
                "there is no quorum that a coordinator can reach ({})",
                gaps(&coordinators, &voters)
            ));
        }
        let mut leaders = quorate.clone();
        leaders.retain(|it| learners.iter().any(|learner| self.mutual(*it, *learner)));
        if leaders.is_empty() {
            return Err(format!(
                "no coordinator with a quorum can reach a learner ({})",
                gaps(&quorate, &learners)
            ));
        }
        Ok(leaders)
    }

    /// Why `proposer` may get no answer. With no known `leader`, that must hold whoever leads.
    pub(crate) fn obstacle(&self, proposer: NodeId, leader: Option<NodeId>) -> Option<String> {
        let (members, mut leaders) = match self.leaders() {
            Ok(leaders) => (&self.topology.members, leaders),
            Err(why) => return Some(why),
        };
        if leader.is_some_and(|leader| leaders.contains(&leader)) {
            leaders = Vec::from_iter(leader);
        }
        leaders.into_iter().find_map(|leader| {
            let hands_on =
                |standby: &NodeId| self.mutual(proposer, *standby) && self.mutual(*standby, leader);
            if !members.coordinators.iter().any(hands_on) {
                return Some(format!(
                    "{}, and no standby can hand requests on",
                    self.missing(proposer, leader)
                ));
            }
            let learners =
                || members.learners.iter().filter(|learner| self.mutual(leader, **learner));
            let nearest =
                learners().next().filter(|_| !learners().any(|it| self.path(*it, proposer)))?;
            Some(format!("no reply can get back: {}", self.missing(*nearest, proposer)))
        })
    }

    /// A running acceptor or learner that `leader` cannot keep up to date.
    pub(crate) fn straggler(&self, leader: NodeId) -> Option<String> {
        let members = &self.topology.members;
        let peers = self.running(members.each_acceptor().chain(members.learners.iter().copied()));
        Some(self.missing(leader, peers.into_iter().find(|peer| !self.mutual(leader, *peer))?))
    }
}
