//! The lab's namespaces and links, and the faults on them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::Ipv4Addr;

use paxlab_nic::internal::{PacketSocket, Traffic, during};
use paxlab_wire::internal::{NodeId, Port};
use tokio::runtime::{Builder, Runtime};

use super::shaper::Shaper;
use crate::base::error::Result;
use crate::fault::LinkFaults;
use crate::real::sys::namespace::{Netns, denied, remedy};
use crate::real::sys::netlink::{End, Netlink};
use crate::topology::plan::request_port;
use crate::topology::plan::routes::Routes;
use crate::topology::{Node, Topology, interface};

const MULTICAST: (Ipv4Addr, u8) = (Ipv4Addr::new(224, 0, 0, 0), 4);
const LAB: (Ipv4Addr, u8) = (Ipv4Addr::new(10, 0, 0, 0), 16);

/// A port's interface index, unique in the lab. The next two are those of its side veth.
fn index(node: NodeId, port: usize) -> u32 {
    (u32::from(node.0) * 256 + port as u32) * 4
}

pub(super) struct Network {
    runtime: Runtime,
    own: (Netns, Netlink),
    /// By id.
    nodes: Vec<(Netns, Netlink)>,
    shaper: Option<Shaper>,
    /// The directions that have a side veth, which is kept, and those that now use it.
    tapped: BTreeSet<[NodeId; 2]>,
    diverted: BTreeSet<[NodeId; 2]>,
}

async fn prepare(namespace: Netns) -> io::Result<(Netns, Netlink)> {
    namespace.quieten()?;
    let netlink = Netlink::open(&namespace).await?;
    Ok((namespace, netlink))
}

impl Network {
    pub(super) fn build(topology: &Topology) -> Result<Network> {
        let runtime =
            Builder::new_current_thread().enable_io().build().map_err(during("start a runtime"))?;
        let refused = |error: io::Error| denied(error, &remedy());
        let own =
            Netns::current().and_then(|own| runtime.block_on(prepare(own))).map_err(refused)?;
        let nodes = topology.nodes.iter().map(|_| runtime.block_on(prepare(Netns::create()?)));
        let nodes = nodes.collect::<io::Result<_>>().map_err(refused)?;
        let network = Network {
            runtime,
            own,
            nodes,
            shaper: None,
            tapped: BTreeSet::new(),
            diverted: BTreeSet::new(),
        };
        network
            .runtime
            .block_on(network.wire(topology))
            .map_err(during("make veth links (is the veth module there?)"))?;
        let routes = Routes::new(topology);
        for node in &topology.nodes {
            let action = during(format!("give {} its addresses and routes", node.name));
            network.runtime.block_on(network.address(topology, &routes, node)).map_err(action)?;
        }
        Ok(network)
    }

    pub(super) fn namespace(&self, node: NodeId) -> &Netns {
        &self.nodes[node.index()].0
    }

    fn netlink(&self, node: NodeId) -> &Netlink {
        &self.nodes[node.index()].1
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
        for [a, b] in topology.links.iter().map(|link| link.ends) {
            let ends = [self.end(topology, [a, b]), self.end(topology, [b, a])];
            self.own.1.add_veth(&ends, topology.params.mtu).await?;
            self.netlink(a).bring_up(&ends[0]).await?;
            self.netlink(b).bring_up(&ends[1]).await?;
        }
        Ok(())
    }

    async fn address(
        &self,
        topology: &Topology,
        routes: &Routes<'_>,
        node: &Node,
    ) -> io::Result<()> {
        let (netlink, at) = (self.netlink(node.id), |port: Port| index(node.id, port.index()));
        for port in 0..node.peers.len() {
            netlink.await_carrier(index(node.id, port)).await?;
            netlink.add_address(index(node.id, port), node.id.ip()).await?;
        }
        let mut beyond: BTreeMap<Port, Vec<NodeId>> = BTreeMap::new();
        for peer in &topology.nodes {
            if let Some(port) = routes.port(node.id, peer.id) {
                beyond.entry(port).or_default().push(peer.id);
                netlink.add_neighbour(at(port), peer.id.ip(), peer.id.mac()).await?;
            }
        }
        // One route covers the busiest port, and the rest are exceptions.
        let Some(usual) = beyond.iter().max_by_key(|(_, peers)| peers.len()).map(|(port, _)| *port)
        else {
            return Ok(());
        };
        netlink.add_route(at(usual), LAB).await?;
        for (port, peers) in beyond.iter().filter(|(port, _)| **port != usual) {
            for peer in peers {
                netlink.add_route(at(*port), (peer.ip(), 32)).await?;
            }
        }
        netlink
            .add_route(at(request_port(topology, routes, node.id).unwrap_or(usual)), MULTICAST)
            .await
    }

    /// Gives a direction the side veth that takes its frames to the shaper.
    async fn tap(
        &self,
        topology: &Topology,
        shaper: &Shaper,
        direction: [NodeId; 2],
    ) -> io::Result<()> {
        let (real, netlink) = (self.end(topology, direction), self.netlink(direction[0]));
        let side = [
            End { name: real.name.replace("eth", "fault"), index: real.index + 1, ..real },
            End {
                namespace: &self.own.0,
                name: format!("side{}", real.index),
                index: real.index + 2,
                ..real
            },
        ];
        netlink.add_clsact(real.index).await?;
        self.own.1.add_veth(&side, topology.params.mtu).await?;
        self.own.1.bring_up(&side[1]).await?;
        netlink.bring_up(&side[0]).await?;
        netlink.await_carrier(side[0].index).await?;
        let socket = real.namespace.enter(|| PacketSocket::open(Traffic::BypassOnly, 0))?;
        shaper.add(side[1].index, socket, real.index);
        Ok(())
    }

    /// Makes the links behave as `faults` says.
    pub(super) fn impose(&mut self, topology: &Topology, faults: &LinkFaults) -> io::Result<()> {
        if self.shaper.is_none() && !faults.0.is_empty() {
            self.shaper = Some(Shaper::start(topology.params.mtu)?);
        }
        let Some(shaper) = &self.shaper else { return Ok(()) };
        let directions: BTreeSet<[NodeId; 2]> =
            self.diverted.iter().chain(faults.0.keys()).copied().collect();
        for direction in directions {
            if !self.tapped.contains(&direction) {
                self.runtime.block_on(self.tap(topology, shaper, direction))?;
                self.tapped.insert(direction);
            }
            let (real, fault) = (self.end(topology, direction).index, faults.0.get(&direction));
            shaper.set(real + 2, fault.copied().unwrap_or_default());
            if fault.is_none() {
                self.runtime.block_on(self.netlink(direction[0]).undivert(real))?;
                self.diverted.remove(&direction);
            } else if !self.diverted.contains(&direction) {
                self.runtime.block_on(self.netlink(direction[0]).divert(real, real + 1))?;
                self.diverted.insert(direction);
            }
        }
        Ok(())
    }
}
