//! The planned paths: the shortest through the switches, as the nodes' own routers find them.

use paxlab_wire::internal::{Graph, Network, NodeId, Port, Tree, Way};

use crate::topology::Topology;

pub(crate) struct Routes<'a> {
    topology: &'a Topology,
    /// From each node, by id.
    trees: Vec<Tree>,
}

pub(crate) fn network(topology: &Topology) -> Network {
    let switches = topology.nodes.iter().filter(|node| node.forwards()).map(|node| node.id);
    let links = topology
        .links
        .iter()
        .map(|link| (link.ends, link.directions.map(|it| it.channel.latency.as_micros() as u32)));
    Network { switches: switches.collect(), links: links.collect() }
}

impl<'a> Routes<'a> {
    pub(crate) fn new(topology: &'a Topology) -> Routes<'a> {
        let graph = Graph::new(&network(topology), &topology.members);
        Routes {
            topology,
            trees: topology.nodes.iter().map(|node| graph.planned(node.id)).collect(),
        }
    }

    /// What the path costs, if there is one.
    pub(crate) fn distance(&self, from: NodeId, to: NodeId) -> Option<u64> {
        self.trees[from.index()].cost(to)
    }

    pub(crate) fn port(&self, from: NodeId, to: NodeId) -> Option<Port> {
        Some(Port(self.topology.port(from, self.trees[from.index()].next_hop(to)?)? as u16))
    }

    /// The links from `from` to `to`, the last first.
    pub(crate) fn path(&self, from: NodeId, to: NodeId) -> impl Iterator<Item = [NodeId; 2]> {
        self.trees[from.index()].path(to)
    }

    /// The planned route. A program may have been built on the first release, which does not
    /// route, so it gets its other ports too. A node reaches itself by way of any switch.
    pub(crate) fn ways(&self, from: NodeId, to: NodeId) -> Vec<Way> {
        let (node, planned) = (self.topology.node(from), self.port(from, to));
        let switches = (0..)
            .map(Port)
            .zip(&node.peers)
            .filter(|(_, peer)| self.topology.node(**peer).forwards());
        if from == to {
            return switches.map(|(port, peer)| Way { port, via: *peer }).collect();
        }
        let spare = switches
            .map(|(port, _)| port)
            .filter(|port| node.program.is_some() && planned.is_some_and(|it| it != *port));
        planned
            .into_iter()
            .chain(spare)
            .take(u8::MAX.into())
            .map(|port| Way { port, via: to })
            .collect()
    }
}
