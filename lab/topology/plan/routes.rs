//! Shortest paths through the switches. Nothing floods, so loops in the graph do no harm.

use std::collections::{BTreeSet, VecDeque};

use paxlab_wire::internal::{NodeId, Port, Way};

use crate::topology::{Node, Role, Topology};

/// The most ways that a node tries to one peer.
const MAX_WAYS: usize = 12;
/// How many first links, and last switches, are considered for them.
const MAX_CHOICES: usize = 6;

pub(crate) struct Routes<'a> {
    topology: &'a Topology,
    /// For each destination, each node's hop count and the port that it uses.
    toward: Vec<Vec<Option<(usize, Port)>>>,
}

impl<'a> Routes<'a> {
    pub(crate) fn new(topology: &'a Topology) -> Routes<'a> {
        // One order breaks every tie, which makes the paths from any node a tree.
        let roles = [Role::Switch, Role::Coordinator, Role::Acceptor];
        let preference: Vec<_> = (topology.nodes.iter())
            .map(|node| {
                let rank = topology.members.coordinators.iter().position(|id| *id == node.id);
                (roles.iter().position(|role| node.is(*role)), rank, node.id)
            })
            .collect();
        let toward = topology.nodes.iter().map(|target| {
            let carries = |id: NodeId| id == target.id || topology.node(id).forwards();
            let mut hops = vec![None; topology.nodes.len()];
            hops[target.id.index()] = Some(0);
            let mut queue = VecDeque::from([(target.id, 0)]);
            while let Some((id, distance)) = queue.pop_front() {
                for peer in topology.node(id).peers.iter().filter(|_| carries(id)) {
                    if hops[peer.index()].is_none() {
                        hops[peer.index()] = Some(distance + 1);
                        queue.push_back((*peer, distance + 1));
                    }
                }
            }
            let step = |node: &Node| {
                let distance: usize = hops[node.id.index()]?;
                let nearer = node.peers.iter().enumerate().filter(|(_, peer)| {
                    carries(**peer) && hops[peer.index()] == distance.checked_sub(1)
                });
                let port = nearer
                    .min_by_key(|(_, peer)| preference[peer.index()])
                    .map_or(0, |(port, _)| port);
                Some((distance, Port(port as u16)))
            };
            topology.nodes.iter().map(step).collect()
        });
        Routes { topology, toward: toward.collect() }
    }

    pub(crate) fn distance(&self, from: NodeId, to: NodeId) -> Option<usize> {
        self.toward[to.index()][from.index()].map(|(distance, _)| distance)
    }

    pub(crate) fn port(&self, from: NodeId, to: NodeId) -> Option<Port> {
        self.toward[to.index()][from.index()].filter(|_| from != to).map(|(_, port)| port)
    }

    /// Each hop from `from` to `to`: who sends, on which port, to whom.
    pub(crate) fn hops(
        &self,
        mut from: NodeId,
        to: NodeId,
    ) -> impl Iterator<Item = (NodeId, Port, NodeId)> {
        std::iter::from_fn(move || {
            let port = self.port(from, to)?;
            let next = self.topology.node(from).peers[port.index()];
            Some((std::mem::replace(&mut from, next), port, next))
        })
    }

    /// The planned route, then the others: those that share the fewest links with earlier ones first.
    pub(crate) fn ways(&self, from: NodeId, to: NodeId) -> Vec<Way> {
        let forwards = |id: &NodeId| self.topology.node(*id).forwards();
        let nearest = |of: NodeId, target: NodeId| {
            let mut peers: Vec<NodeId> =
                self.topology.node(of).peers.iter().copied().filter(forwards).collect();
            peers.sort_by_key(|peer| self.distance(*peer, target).unwrap_or(usize::MAX));
            peers.truncate(MAX_CHOICES);
            peers
        };
        let port_to = |first: NodeId| Port(self.topology.port(from, first).unwrap_or(0) as u16);
        if from == to {
            // A proposer hears its own node's learner by way of a neighbour.
            return nearest(from, to)
                .into_iter()
                .map(|via| Way { port: port_to(via), via })
                .collect();
        }
        let Some(port) = self.port(from, to) else { return Vec::new() };
        let after = |start: NodeId, end: NodeId| self.hops(start, end).map(|hop| hop.2);
        let planned: Vec<NodeId> = [from].into_iter().chain(after(from, to)).collect();
        let mut others: Vec<(Vec<NodeId>, Way)> = Vec::new();
        let lasts = nearest(to, from);
        for first in nearest(from, to) {
            for via in [to]
                .iter()
                .chain(&lasts)
                .copied()
                .filter(|via| self.distance(first, *via).is_some())
            {
                let path: Vec<NodeId> = [from, first]
                    .into_iter()
                    .chain(after(first, via))
                    .chain(after(via, to))
                    .collect();
                let simple = path.iter().enumerate().all(|(at, node)| !path[..at].contains(node));
                if simple && path != planned && others.iter().all(|other| other.0 != path) {
                    others.push((path, Way { port: port_to(first), via }));
                }
            }
        }
        let links =
            |path: &[NodeId]| path.windows(2).map(|pair| (pair[0], pair[1])).collect::<Vec<_>>();
        let mut used: BTreeSet<_> = links(&planned).into_iter().collect();
        let mut ways = vec![Way { port, via: to }];
        while ways.len() < MAX_WAYS {
            let cost = |path: &[NodeId]| {
                (
                    path.windows(2).filter(|pair| used.contains(&(pair[0], pair[1]))).count(),
                    path.len(),
                )
            };
            let Some(best) = (0..others.len()).min_by_key(|at| cost(&others[*at].0)) else { break };
            let (path, way) = others.remove(best);
            used.extend(links(&path));
            ways.push(way);
        }
        ways
    }
}
