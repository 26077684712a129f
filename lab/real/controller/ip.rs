//! The routes of the nodes' own IP stacks, which carry ping, TCP and the like.
//!
//! A stack picks only the first hop, and knows only its neighbours' hardware addresses. From there
//! the switches route. The protocol's own frames never pass through these routes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use paxlab_wire::internal::{Graph, LinkState, NodeId, Port};

use crate::real::sys::netlink::Route;
use crate::topology::plan::request_port;
use crate::topology::plan::routes::{Routes, network};
use crate::topology::{Node, Topology};

const MULTICAST: (Ipv4Addr, u8) = (Ipv4Addr::new(224, 0, 0, 0), 4);
const LAB: (Ipv4Addr, u8) = (Ipv4Addr::new(10, 0, 0, 0), 16);
/// The metrics. A detour hides a planned route without replacing it.
const DETOUR: u32 = 0;
const PLANNED: u32 = 1;

/// A port's interface index, unique in the lab. The next two are those of its side veth.
pub(super) fn index(node: NodeId, port: usize) -> u32 {
    (u32::from(node.0) * 256 + port as u32) * 4
}

/// Someone's own switch may forward by hardware address, so frames through it bear the addressee's.
fn gateway(topology: &Topology, node: &Node, port: usize) -> Option<NodeId> {
    let peer = topology.node(node.peers[port]);
    (!peer.is_foreign() || !peer.forwards()).then_some(peer.id)
}

/// The nodes whose hardware addresses `node` needs on `port`.
pub(super) fn neighbours(topology: &Topology, node: &Node, port: usize) -> Vec<NodeId> {
    let others = || topology.listed.iter().copied().filter(|id| *id != node.id).collect();
    gateway(topology, node, port).map_or_else(others, |gateway| vec![gateway])
}

fn route(
    topology: &Topology,
    node: &Node,
    port: usize,
    prefix: (Ipv4Addr, u8),
    metric: u32,
) -> Route {
    let gateway = gateway(topology, node, port).filter(|_| prefix != MULTICAST).map(NodeId::ip);
    Route { prefix, metric, interface: index(node.id, port), gateway }
}

/// One route covers the busiest port, and the rest are exceptions.
pub(super) fn planned(topology: &Topology, routes: &Routes<'_>, node: &Node) -> Vec<Route> {
    let mut beyond: BTreeMap<Port, Vec<NodeId>> = BTreeMap::new();
    for peer in &topology.nodes {
        if let Some(port) = routes.port(node.id, peer.id) {
            beyond.entry(port).or_default().push(peer.id);
        }
    }
    let Some(usual) = beyond.iter().max_by_key(|(_, peers)| peers.len()).map(|(port, _)| *port)
    else {
        return Vec::new();
    };
    beyond.remove(&usual);
    let exceptions =
        beyond.iter().flat_map(|(port, peers)| peers.iter().map(|peer| (*port, (peer.ip(), 32))));
    let requests = request_port(topology, routes, node.id).unwrap_or(usual);
    let all = exceptions.chain([(usual, LAB), (requests, MULTICAST)]);
    all.map(|(port, prefix)| route(topology, node, port.index(), prefix, PLANNED)).collect()
}

/// Each node's routes to those that it must now reach by another port.
pub(super) fn detours(topology: &Topology, down: &[[NodeId; 2]]) -> BTreeSet<(NodeId, Route)> {
    let mut detours = BTreeSet::new();
    if down.is_empty() || topology.params.hello.is_zero() {
        return detours;
    }
    let mut graph = Graph::new(&network(topology), &topology.members);
    for [from, to] in down.iter().copied() {
        graph.update(LinkState { from, to, version: 1, forwards: topology.node(to).forwards() });
    }
    for node in topology.nodes.iter().filter(|node| node.peers.len() > 1) {
        let (live, planned) = (graph.live(node.id), graph.planned(node.id));
        for to in topology.listed.iter().filter(|to| live.next_hop(**to) != planned.next_hop(**to))
        {
            let port = live.next_hop(*to).and_then(|next| topology.port(node.id, next));
            detours.extend(
                port.map(|port| (node.id, route(topology, node, port, (to.ip(), 32), DETOUR))),
            );
        }
    }
    detours
}
