//! The lab's namespaces and links, and the faults on them.

use std::collections::BTreeSet;
use std::io;

use paxlab_nic::internal::{PacketSocket, Traffic, during};
use paxlab_wire::internal::NodeId;
use tokio::runtime::Builder;

use super::ip::{self, index};
use super::shaper::Shaper;
use crate::base::error::Result;
use crate::fault::LinkFaults;
use crate::real::sys::namespace::{Netns, denied, remedy};
use crate::real::sys::netlink::{End, Netlink, Route};
use crate::topology::plan::routes::Routes;
use crate::topology::{Channel, Direction, Node, Topology, interface};

pub(super) struct Network {
    own: Netns,
    /// By id.
    nodes: Vec<Netns>,
    shaper: Option<Shaper>,
    /// The directions that have a side veth, which is kept, and those that now use it.
    tapped: BTreeSet<[NodeId; 2]>,
    diverted: BTreeSet<[NodeId; 2]>,
    detours: BTreeSet<(NodeId, Route)>,
}

/// Runs netlink requests, and closes their sockets. Every process that starts later would have
/// to copy and close each one that stayed open.
fn configure<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    Builder::new_current_thread().enable_io().build()?.block_on(work)
}

async fn prepare(namespace: Netns) -> io::Result<Netns> {
    namespace.quieten()?;
    Netlink::open(&namespace)?.bring_up_loopback().await?;
    Ok(namespace)
}

impl Network {
    pub(super) fn build(topology: &Topology) -> Result<Network> {
        let namespaces = configure(async {
            let (own, mut nodes) = (prepare(Netns::current()?).await?, Vec::new());
            for _ in &topology.nodes {
                nodes.push(prepare(Netns::create()?).await?);
            }
            Ok((own, nodes))
        });
        let (own, nodes) = namespaces.map_err(|error| denied(error, &remedy()))?;
        let mut network = Network {
            own,
            nodes,
            shaper: None,
            tapped: BTreeSet::new(),
            diverted: BTreeSet::new(),
            detours: BTreeSet::new(),
        };
        configure(network.wire(topology))
            .map_err(during("make veth links (is the veth module there?)"))?;
        let routes = Routes::new(topology);
        for node in &topology.nodes {
            let action = during(format!("give {} its addresses and routes", node.name));
            configure(network.address(topology, &routes, node)).map_err(action)?;
        }
        network.impose(topology, &LinkFaults::default()).map_err(during(
            "give links their latency and bandwidth, which takes the kernel's sch_ingress, cls_u32 and act_mirred",
        ))?;
        Ok(network)
    }

    pub(super) fn namespace(&self, node: NodeId) -> &Netns {
        &self.nodes[node.index()]
    }

    fn netlink(&self, node: NodeId) -> io::Result<Netlink> {
        Netlink::open(self.namespace(node))
    }

    fn end(&self, topology: &Topology, [from, to]: [NodeId; 2]) -> End<'_> {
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
            self.netlink(a)?.bring_up(&ends[0]).await?;
            self.netlink(b)?.bring_up(&ends[1]).await?;
        }
        Ok(())
    }

    async fn address(
        &self,
        topology: &Topology,
        routes: &Routes<'_>,
        node: &Node,
    ) -> io::Result<()> {
        let netlink = self.netlink(node.id)?;
        for port in 0..node.peers.len() {
            let interface = index(node.id, port);
            netlink.await_carrier(interface).await?;
            netlink.add_address(interface, node.id.ip()).await?;
            for peer in ip::neighbours(topology, node, port) {
                netlink.add_neighbour(interface, peer.ip(), peer.mac()).await?;
            }
        }
        for route in ip::planned(topology, routes, node) {
            netlink.set_route(&route).await?;
        }
        Ok(())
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

    /// Gives a direction the side veth that takes its frames to the shaper.
    async fn tap(
        &self,
        topology: &Topology,
        shaper: &Shaper,
        direction: [NodeId; 2],
        channel: Channel,
    ) -> io::Result<()> {
        let real = self.end(topology, direction);
        let (own, netlink) = (Netlink::open(&self.own)?, self.netlink(direction[0])?);
        let side = [
            End { name: real.name.replace("eth", "fault"), index: real.index + 1, ..real },
            End {
                namespace: &self.own,
                name: format!("side{}", real.index),
                index: real.index + 2,
                ..real
            },
        ];
        netlink.add_clsact(real.index).await?;
        own.add_veth(&side, topology.params.mtu).await?;
        own.bring_up(&side[1]).await?;
        netlink.bring_up(&side[0]).await?;
        netlink.await_carrier(side[0].index).await?;
        let socket = real.namespace.enter(|| PacketSocket::open(Traffic::BypassOnly, 0))?;
        shaper.add(side[1].index, socket, real.index, channel.transmitter(topology.params.mtu));
        Ok(())
    }

    /// Makes the links behave as the topology and `faults` say.
    pub(super) fn impose(&mut self, topology: &Topology, faults: &LinkFaults) -> io::Result<()> {
        for (direction, Direction { channel, .. }) in topology.directions() {
            let fault = faults.0.get(&direction);
            let shaped = fault.is_some() || channel != Channel::default();
            if !shaped && !self.diverted.contains(&direction) {
                continue;
            }
            let shaper = match &self.shaper {
                Some(shaper) => shaper.clone(),
                None => self.shaper.insert(Shaper::start(topology.params.mtu)?).clone(),
            };
            if !self.tapped.contains(&direction) {
                configure(self.tap(topology, &shaper, direction, channel))?;
                self.tapped.insert(direction);
            }
            let real = self.end(topology, direction).index;
            shaper.set(real + 2, fault.copied().unwrap_or_default());
            if !shaped {
                configure(async { self.netlink(direction[0])?.undivert(real).await })?;
                self.diverted.remove(&direction);
            } else if !self.diverted.contains(&direction) {
                configure(async { self.netlink(direction[0])?.divert(real, real + 1).await })?;
                self.diverted.insert(direction);
            }
        }
        Ok(())
    }
}
