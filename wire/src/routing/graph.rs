//! The network as directed links, and the shortest paths through its switches.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use serde::{Deserialize, Serialize};

use super::NODE_LIMIT;
use crate::config::Members;
use crate::ids::NodeId;

/// What a link costs beside its latency, in microseconds.
const HOP: u64 = 10;
/// More than any working path costs. A link that is down is thus a last resort, and a false alarm
/// never cuts a node off.
const DOWN: u64 = 1 << 48;

/// The whole network, as a config holds it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Network {
    /// The nodes that forward.
    pub switches: Vec<NodeId>,
    /// Each link's ends, and its latency in microseconds from each.
    pub links: Vec<([NodeId; 2], [u32; 2])>,
}

/// What the receiving end says of one direction of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkState {
    /// The sending end.
    pub from: NodeId,
    /// The receiving end.
    pub to: NodeId,
    /// Rises by one at each change, so it is odd while the link is down. The highest is believed.
    pub version: u64,
    /// Whether the receiving end is a switch, for nodes whose config holds no network.
    pub forwards: bool,
}

#[derive(Clone, Copy, Debug)]
struct Edge {
    to: NodeId,
    latency_us: u32,
    version: u64,
}

#[derive(Clone, Debug, Default)]
struct Vertex {
    forwards: bool,
    /// In the order that breaks ties.
    edges: Vec<Edge>,
}

/// The links, each with the last state that was heard of.
#[derive(Clone, Debug)]
pub struct Graph {
    /// By id.
    vertices: Vec<Vertex>,
    coordinators: Vec<NodeId>,
    acceptors: u16,
}

/// The shortest paths from one node.
#[derive(Debug)]
pub struct Tree {
    root: NodeId,
    /// These two are by id.
    costs: Vec<u64>,
    steps: Vec<Option<Step>>,
}

/// The second node of a path, and the last but one.
#[derive(Clone, Copy, Debug)]
struct Step {
    first: NodeId,
    parent: NodeId,
}

impl Graph {
    /// With every link up.
    pub fn new(network: &Network, members: &Members) -> Graph {
        let (coordinators, acceptors) = (members.coordinators.clone(), members.acceptors);
        let mut graph = Graph { vertices: Vec::new(), coordinators, acceptors };
        for ([a, b], [there, back]) in network.links.iter().copied() {
            graph.edge(a, b).into_iter().for_each(|edge| edge.latency_us = there);
            graph.edge(b, a).into_iter().for_each(|edge| edge.latency_us = back);
        }
        for switch in &network.switches {
            graph.vertices.get_mut(switch.index()).into_iter().for_each(|it| it.forwards = true);
        }
        graph
    }

    /// The edge, which is added if it is new. Nothing for ids that no lab has.
    fn edge(&mut self, from: NodeId, to: NodeId) -> Option<&mut Edge> {
        let last = from.index().max(to.index());
        if last >= NODE_LIMIT - 1 || from == to {
            return None;
        }
        self.vertices.resize_with(self.vertices.len().max(last + 1), Vertex::default);
        // Plain switches are preferred, then coordinators in their order, then acceptors.
        let rank = |node: NodeId| match self.coordinators.iter().position(|it| *it == node) {
            Some(rank) => (1, rank, node),
            None => (if node.0 <= self.acceptors { 2 } else { 0 }, 0, node),
        };
        let edges = &mut self.vertices[from.index()].edges;
        let at = edges.iter().position(|edge| edge.to == to).unwrap_or_else(|| {
            let at = edges.partition_point(|edge| rank(edge.to) < rank(to));
            edges.insert(at, Edge { to, latency_us: 0, version: 0 });
            at
        });
        Some(&mut edges[at])
    }

    /// The version of a link's state; 0 for one that has never changed.
    pub fn version(&self, from: NodeId, to: NodeId) -> u64 {
        let edges = self.vertices.get(from.index()).map_or(&[][..], |vertex| &vertex.edges);
        edges.iter().find(|edge| edge.to == to).map_or(0, |edge| edge.version)
    }

    /// Takes `state` if it is news, and then returns the version that it replaces.
    pub fn update(&mut self, state: LinkState) -> Option<u64> {
        if (1..=self.version(state.from, state.to)).contains(&state.version) {
            return None;
        }
        // A cable has two directions, even if its other end never speaks.
        self.edge(state.to, state.from)?;
        let edge = self.edge(state.from, state.to).filter(|edge| edge.version < state.version)?;
        let replaced = std::mem::replace(&mut edge.version, state.version);
        self.vertices[state.to.index()].forwards = state.forwards;
        Some(replaced)
    }

    /// The state of each link that has ever changed.
    pub fn states(&self) -> impl Iterator<Item = LinkState> {
        self.vertices.iter().enumerate().flat_map(move |(from, vertex)| {
            vertex.edges.iter().filter(|edge| edge.version > 0).map(move |edge| LinkState {
                from: NodeId::from_index(from),
                to: edge.to,
                version: edge.version,
                forwards: self.vertices[edge.to.index()].forwards,
            })
        })
    }

    /// The paths from `root` as they were planned, whatever is down.
    pub fn planned(&self, root: NodeId) -> Tree {
        self.tree(root, |edge| HOP + u64::from(edge.latency_us))
    }

    /// The paths from `root` that avoid the links that are down, where they can.
    pub fn live(&self, root: NodeId) -> Tree {
        self.tree(root, |edge| HOP + u64::from(edge.latency_us) + edge.version % 2 * DOWN)
    }

    fn tree(&self, root: NodeId, cost: impl Fn(&Edge) -> u64) -> Tree {
        let onward = |node: NodeId| match self.vertices.get(node.index()) {
            Some(vertex) if vertex.forwards || node == root => &vertex.edges[..],
            _ => &[],
        };
        let len = self.vertices.len();
        let mut tree = Tree { root, costs: vec![u64::MAX; len], steps: vec![None; len] };
        tree.costs.get_mut(root.index()).into_iter().for_each(|own| *own = 0);
        let mut nearest = BinaryHeap::with_capacity(len);
        nearest.push(Reverse((0, root)));
        while let Some(Reverse((so_far, node))) = nearest.pop() {
            for edge in onward(node) {
                if so_far + cost(edge) < tree.costs[edge.to.index()] {
                    tree.costs[edge.to.index()] = so_far + cost(edge);
                    if !onward(edge.to).is_empty() {
                        nearest.push(Reverse((so_far + cost(edge), edge.to)));
                    }
                }
            }
        }
        // Depth first, so that of equal paths the one with the most preferred hops is found. Its
        // tail is then what the next switch finds too.
        let mut stack = Vec::with_capacity(len);
        stack.push((root, onward(root).iter()));
        while let Some((parent, edges)) = stack.last_mut() {
            let parent = *parent;
            let is_next = |edge: &&Edge| {
                tree.steps[edge.to.index()].is_none()
                    && tree.costs[parent.index()] + cost(edge) == tree.costs[edge.to.index()]
            };
            let Some(edge) = edges.find(is_next) else {
                stack.pop();
                continue;
            };
            let first = tree.next_hop(parent).unwrap_or(edge.to);
            tree.steps[edge.to.index()] = Some(Step { first, parent });
            stack.push((edge.to, onward(edge.to).iter()));
        }
        tree
    }
}

impl Tree {
    fn step(&self, to: NodeId) -> Option<Step> {
        *self.steps.get(to.index())?
    }

    /// The root's neighbour on the path to `to`.
    pub fn next_hop(&self, to: NodeId) -> Option<NodeId> {
        Some(self.step(to)?.first)
    }

    /// What the path to `to` costs, if there is one.
    pub fn cost(&self, to: NodeId) -> Option<u64> {
        if to == self.root { Some(0) } else { self.step(to).map(|_| self.costs[to.index()]) }
    }

    /// The links of the path to `to`, from the last to the first.
    pub fn path(&self, mut to: NodeId) -> impl Iterator<Item = [NodeId; 2]> {
        std::iter::from_fn(move || {
            let parent = self.step(to)?.parent;
            Some([parent, std::mem::replace(&mut to, parent)])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ring 1, 2, 3, 4, in which 4 does not forward, and 5 behind 3.
    fn ring(latency_us: u32) -> Graph {
        let link = |(a, b, latency)| ([NodeId(a), NodeId(b)], [latency; 2]);
        let links = [(1, 2, 0), (2, 3, 0), (3, 4, 0), (4, 1, 0), (3, 5, 0), (1, 3, latency_us)];
        let network =
            Network { switches: [1, 2, 3].map(NodeId).into(), links: links.map(link).into() };
        Graph::new(&network, &Members::default())
    }

    fn path(tree: Tree, to: u16) -> Vec<u16> {
        tree.path(NodeId(to)).map(|[from, _]| from.0).collect()
    }

    fn state(from: u16, to: u16, version: u64) -> LinkState {
        LinkState { from: NodeId(from), to: NodeId(to), version, forwards: true }
    }

    #[test]
    fn a_path_takes_the_least_latency_and_passes_only_switches() {
        assert_eq!(path(ring(0).live(NodeId(1)), 5), [3, 1]);
        assert_eq!(path(ring(500).live(NodeId(1)), 5), [3, 2, 1]);
    }

    #[test]
    fn a_link_that_is_down_is_a_last_resort_in_that_direction_alone() {
        let mut graph = ring(0);
        assert_eq!([1, 1, 0].map(|it| graph.update(state(1, 3, it))), [Some(0), None, None]);
        assert_eq!(path(graph.live(NodeId(1)), 5), [3, 2, 1]);
        assert_eq!(path(graph.planned(NodeId(1)), 5), [3, 1]);
        assert_eq!(path(graph.live(NodeId(5)), 1), [3, 5]);
        graph.update(state(2, 3, 1));
        assert_eq!(path(graph.live(NodeId(1)), 5), [3, 1]);
        assert_eq!(graph.update(state(1, 60_000, 1)).or(graph.update(state(0, 1, 1))), None);
    }
}
