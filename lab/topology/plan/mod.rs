//! From a topology to each node's config: ports, forwarding tables and multicast groups. The
//! namespace builder and the simulator both run what is planned here.

pub(crate) mod routes;

use std::collections::{BTreeMap, BTreeSet};

use paxlab_wire::internal::{CONFIG_VERSION, Config, Members, NodeId, Port, PortConfig, Tables};

use crate::topology::{App, Datapath, Node, Role, Topology, interface, p4};
use routes::Routes;

/// For each node, the multicast group of each sender whose tree passes it.
type Groups = Vec<BTreeMap<NodeId, Vec<Port>>>;

/// The trees from each of `senders` to all of `receivers`, and who sends over each link.
fn trees(
    topology: &Topology,
    routes: &Routes<'_>,
    senders: &[NodeId],
    receivers: &[NodeId],
) -> (Groups, BTreeMap<[NodeId; 2], BTreeSet<NodeId>>) {
    let mut groups: Groups = vec![BTreeMap::new(); topology.nodes.len()];
    let mut crossing: BTreeMap<[NodeId; 2], BTreeSet<NodeId>> = BTreeMap::new();
    for sender in senders {
        for [node, next] in receivers.iter().flat_map(|receiver| routes.path(*sender, *receiver)) {
            if crossing.entry([node, next]).or_default().insert(*sender) {
                let port = topology.port(node, next).map(|port| Port(port as u16));
                groups[node.index()].entry(*sender).or_default().extend(port);
            }
        }
    }
    (groups, crossing)
}

fn nearest_coordinator(topology: &Topology, routes: &Routes<'_>, from: NodeId) -> Option<NodeId> {
    topology
        .members
        .coordinators
        .iter()
        .copied()
        .min_by_key(|coordinator| routes.distance(from, *coordinator).unwrap_or(u64::MAX))
}

/// The port on which `node` sends or passes on a multicast request.
pub(crate) fn request_port(topology: &Topology, routes: &Routes<'_>, node: NodeId) -> Option<Port> {
    routes.port(node, nearest_coordinator(topology, routes, node)?)
}

fn talks_to(topology: &Topology, node: &Node, peer: &Node) -> bool {
    use Role::{Acceptor, Coordinator, Learner, Proposer};
    let pairs = [
        (Coordinator, Coordinator),
        (Coordinator, Acceptor),
        (Coordinator, Learner),
        (Coordinator, Proposer),
        (Learner, Learner),
        (Learner, Proposer),
    ];
    let direct = topology.params.protocol.has_fast_terms().then_some((Proposer, Acceptor));
    let talk = (pairs.iter().chain(&direct))
        .any(|(a, b)| (node.is(*a) && peer.is(*b)) || (node.is(*b) && peer.is(*a)));
    talk && (node.id != peer.id || node.is(Proposer))
}

/// Whether `node` takes part in routing around faults.
pub(crate) fn routes_around(topology: &Topology, node: &Node) -> bool {
    !topology.params.hello.is_zero()
        && node.peers.iter().any(|peer| !topology.is_stub([node.id, *peer]))
}

/// Every node's config, by id. The paths in them are left for the caller to fill.
pub(crate) fn configs(topology: &Topology) -> Vec<Config> {
    let (routes, members) = (&Routes::new(topology), &topology.members);
    let acceptors: Vec<NodeId> = members.each_acceptor().collect();
    let regular: Vec<NodeId> =
        members.each_acceptor().filter(|id| !members.standby.contains(id)).collect();
    let (mut phases, phase_links) = trees(topology, routes, &members.coordinators, &regular);
    let (mut votes, vote_links) = trees(topology, routes, &acceptors, &members.learners);
    let (_, request_links) = trees(topology, routes, &members.proposers, &members.coordinators);
    let senders =
        if topology.params.protocol.has_fast_terms() { &members.proposers[..] } else { &[] };
    let (mut direct, _) = trees(topology, routes, senders, &acceptors);
    let port = |node: &Node, index: usize, peer: NodeId| {
        let alone = |links: &BTreeMap<[NodeId; 2], BTreeSet<NodeId>>| {
            links
                .get(&[peer, node.id])
                .is_some_and(|senders| senders.iter().eq([&peer]))
                .then_some(peer)
        };
        // The listing's acceptor answers whatever reaches it, unless that is on its way elsewhere.
        let listing = !topology.params.control
            && node.roles == [Role::Acceptor]
            && !request_links.contains_key(&[peer, node.id]);
        let passes_requests =
            topology.node(peer).forwards() || topology.node(peer).is(Role::Coordinator);
        PortConfig {
            interface: interface(index),
            peer,
            stub: topology.is_stub([node.id, peer]),
            votes_of: alone(&vote_links),
            phases_of: if listing {
                members.coordinators.first().copied()
            } else {
                alone(&phase_links)
            },
            requests_to: nearest_coordinator(topology, routes, peer).filter(|_| passes_requests),
        }
    };
    let network = routes::network(topology);
    let config = |node: &Node| Config {
        version: CONFIG_VERSION,
        name: node.name.clone(),
        id: node.id,
        boot: Some(1),
        app: if topology.app == App::Kv { "kv" } else { "echo" }.into(),
        kernel: topology.datapath == Datapath::Kernel && node.forwards() && node.p4.is_none(),
        promiscuous: false,
        tunnels: None,
        registers: Default::default(),
        records: Default::default(),
        sockets: Default::default(),
        params: topology.params,
        members: Members {
            network: routes_around(topology, node).then(|| network.clone()),
            ..members.clone()
        },
        ports: node
            .peers
            .iter()
            .enumerate()
            .map(|(index, peer)| port(node, index, *peer))
            .collect(),
        ways: (topology.nodes.iter().filter(|peer| talks_to(topology, node, peer)))
            .map(|peer| (peer.id, routes.ways(node.id, peer.id)))
            .filter(|(_, ways)| !ways.is_empty())
            .collect(),
        tables: node.has_pipeline().then(|| Tables {
            forward: topology
                .nodes
                .iter()
                .filter(|_| node.forwards())
                .map(|to| routes.port(node.id, to.id))
                .collect(),
            requests: request_port(topology, routes, node.id).filter(|_| node.forwards()),
            phases: std::mem::take(&mut phases[node.id.index()]),
            votes: std::mem::take(&mut votes[node.id.index()]),
            direct: std::mem::take(&mut direct[node.id.index()]),
            program: p4::files(node),
            recover_after: None,
        }),
    };
    topology.nodes.iter().map(config).collect()
}
