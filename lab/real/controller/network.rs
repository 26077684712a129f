//! The lab's namespaces, links and addresses.

use std::collections::BTreeSet;
use std::io;

use paxlab_nic::internal::during;
use paxlab_wire::internal::NodeId;

use super::ip::{self, index};
use crate::base::error::Result;
use crate::real::sys::monitor::LinkMonitor;
use crate::real::sys::namespace::{Netns, denied};
use crate::real::sys::needing;
use crate::real::sys::netlink::{End, Netlink, Route, configure};
use crate::topology::plan::routes::Routes;
use crate::topology::{Node, Topology, interface};

pub(super) struct Network {
    pub(super) own: Netns,
    /// These two are by id.
    nodes: Vec<Netns>,
    planned: Vec<Vec<Route>>,
    detours: BTreeSet<(NodeId, Route)>,
    pub(super) monitor: LinkMonitor,
}

async fn prepare(namespace: Netns) -> io::Result<Netns> {
    namespace.quieten()?;
    Netlink::open(&namespace)?.bring_up_loopback().await?;
    Ok(namespace)
}

impl Network {
    pub(super) fn build(topology: &Topology, remedy: &str) -> Result<Network> {
        let namespaces = configure(async {
            let (own, mut nodes) = (prepare(Netns::current()?).await?, Vec::new());
            for _ in &topology.nodes {
                nodes.push(prepare(Netns::create()?).await?);
            }
            Ok((own, nodes))
        });
        let (own, nodes) = namespaces.map_err(|error| denied(error, remedy))?;
        let routes = Routes::new(topology);
        let planned =
            topology.nodes.iter().map(|node| ip::planned(topology, &routes, node)).collect();
        let monitor = LinkMonitor::open().map_err(during("watch the interfaces"))?;
        let network = Network { own, nodes, planned, detours: BTreeSet::new(), monitor };
        configure(network.wire(topology)).map_err(needing("make veth links", "veth"))?;
        for node in &topology.nodes {
            let action = during(format!("give {} its addresses and routes", node.name));
            configure(network.address(topology, node)).map_err(action)?;
        }
        // Last, so that it does not report all of the above.
        let adopt = async {
            let own = Netlink::open(&network.own)?;
            for namespace in &network.nodes {
                own.adopt(namespace).await?;
            }
            Ok(())
        };
        configure(adopt).map_err(during("watch the interfaces"))?;
        Ok(network)
    }

    pub(super) fn namespace(&self, node: NodeId) -> &Netns {
        &self.nodes[node.index()]
    }

    pub(super) fn netlink(&self, node: NodeId) -> io::Result<Netlink> {
        Netlink::open(self.namespace(node))
    }

    pub(super) fn end(&self, topology: &Topology, [from, to]: [NodeId; 2]) -> End<'_> {
        let port = topology.port(from, to).unwrap_or(0);
        End {
            namespace: self.namespace(from),
            name: interface(port),
            index: index(from, port),
            mac: from.mac(),
        }
    }

    async fn wire(&self, topology: &Topology) -> io::Result<()> {
        let own = Netlink::open(&self.own)?;
        for [a, b] in topology.links.iter().map(|link| link.ends) {
            let ends = [self.end(topology, [a, b]), self.end(topology, [b, a])];
            own.add_veth(&ends, topology.params.mtu).await?;
            for (node, end) in [a, b].into_iter().zip(&ends) {
                match topology.params.bundles {
                    true => self.netlink(node)?.set_up(end.index).await?,
                    false => self.netlink(node)?.bring_up(end).await?,
                }
            }
        }
        Ok(())
    }

    /// Has the kernel cut up the bundles on a node's links, and finish what its IP stack sends.
    pub(super) fn expose(&self, topology: &Topology, node: NodeId) -> io::Result<()> {
        let peers = topology.node(node).peers.iter().filter(|_| topology.params.bundles);
        let mut directions = peers.flat_map(|peer| [[node, *peer], [*peer, node]]);
        configure(async {
            directions.try_for_each(|ends| {
                self.netlink(ends[0])?.turn_offloads_off(&self.end(topology, ends))
            })
        })
    }

    /// Writes all that the kernel forgets when an interface goes down.
    async fn furnish(
        &self,
        topology: &Topology,
        node: &Node,
        port: usize,
        netlink: &Netlink,
    ) -> io::Result<()> {
        let interface = index(node.id, port);
        netlink.add_address(interface, node.id.ip()).await?;
        for peer in ip::neighbours(topology, node, port) {
            netlink.add_neighbour(interface, peer.ip(), peer.mac()).await?;
        }
        let detours = self.detours.iter().filter(|it| it.0 == node.id).map(|it| &it.1);
        for route in self.planned[node.id.index()]
            .iter()
            .chain(detours)
            .filter(|it| it.interface == interface)
        {
            netlink.set_route(route).await?;
        }
        Ok(())
    }

    async fn address(&self, topology: &Topology, node: &Node) -> io::Result<()> {
        let netlink = self.netlink(node.id)?;
        for port in 0..node.peers.len() {
            netlink.await_carrier(index(node.id, port)).await?;
            self.furnish(topology, node, port, &netlink).await?;
        }
        Ok(())
    }

    pub(super) fn refurnish(
        &self,
        topology: &Topology,
        node: NodeId,
        port: usize,
    ) -> io::Result<()> {
        configure(async {
            self.furnish(topology, topology.node(node), port, &self.netlink(node)?).await
        })
    }

    /// Gives their routes back to the interfaces that someone has taken down and up again.
    pub(super) fn follow_flaps(&self, topology: &Topology) {
        let Some(raised) = self.monitor.raised() else { return };
        for node in &topology.nodes {
            for port in (0..node.peers.len()).filter(|port| raised(index(node.id, *port))) {
                // It may be down again by now.
                let _ = self.refurnish(topology, node.id, port);
            }
        }
    }

    /// Makes the nodes' own IP stacks send their first hop around the links that are `down`.
    pub(super) fn reroute(&mut self, topology: &Topology, down: &[[NodeId; 2]]) {
        let wanted = ip::detours(topology, down);
        // This fails only for an interface that someone has taken away, which then needs no route.
        for (node, route) in self.detours.difference(&wanted) {
            let _ = configure(async { self.netlink(*node)?.delete_route(route).await });
        }
        for (node, route) in wanted.difference(&self.detours) {
            let _ = configure(async { self.netlink(*node)?.set_route(route).await });
        }
        self.detours = wanted;
    }
}
