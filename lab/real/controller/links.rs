//! Making the links behave as their latency, bandwidth and faults say.

use std::collections::BTreeSet;
use std::io;

use paxlab_nic::internal::{PacketSocket, Traffic};
use paxlab_wire::internal::NodeId;

use super::network::Network;
use super::shaper::{self, Shaper};
use crate::fault::LinkFaults;
use crate::real::sys::netlink::{End, Netlink, configure};
use crate::real::sys::nftables;
use crate::topology::{Channel, Direction, Topology};

/// On what the shaper sends, so that it is not diverted again.
const SHAPED: u32 = u32::from_be_bytes(*b"paxl");

#[derive(Default)]
pub(super) struct Links {
    pub(super) shaper: Shaper,
    /// The directions that have a side veth, which is kept, and those that now use it.
    tapped: BTreeSet<[NodeId; 2]>,
    diverted: BTreeSet<[NodeId; 2]>,
    /// The nodes in which `exec` has run. There, as beside a `command`, a program may send past
    /// `tc`, so their diverted directions get a second filter where the kernel has one.
    pub(super) visited: BTreeSet<NodeId>,
    guarded: BTreeSet<[NodeId; 2]>,
    pub(super) unguarded: BTreeSet<[NodeId; 2]>,
    /// The interfaces that are held down, each by the direction that leaves it.
    lowered: BTreeSet<[NodeId; 2]>,
}

impl Links {
    /// Gives a direction the side veth that takes its frames to the shaper.
    async fn tap(
        &self,
        network: &Network,
        topology: &Topology,
        ends: [NodeId; 2],
        channel: Channel,
    ) -> io::Result<()> {
        let real = network.end(topology, ends);
        let (own, netlink) = (Netlink::open(&network.own)?, network.netlink(ends[0])?);
        let socket = real.namespace.enter(|| PacketSocket::open(Traffic::BypassOnly(SHAPED), 0))?;
        let side = [
            End { name: real.name.replace("eth", "fault"), index: real.index + 1, ..real },
            End {
                namespace: &network.own,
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
        let transmitter = channel.transmitter(topology.params.mtu);
        let direction = shaper::Direction { ends, transmitter, exit: (socket, real.index) };
        self.shaper.state().directions.insert(side[1].index, direction);
        Ok(())
    }

    /// Sends each direction that needs it under `faults` through the shaper.
    pub(super) fn divert(
        &mut self,
        network: &Network,
        topology: &Topology,
        faults: &LinkFaults,
    ) -> io::Result<()> {
        for (ends, Direction { channel, .. }) in topology.directions() {
            if faults.get(ends).is_none() && channel == Channel::default() {
                continue;
            }
            self.shaper.start(topology.params)?;
            if !self.tapped.contains(&ends) {
                configure(self.tap(network, topology, ends, channel))?;
                self.tapped.insert(ends);
            }
            let End { namespace, name, index, .. } = network.end(topology, ends);
            if !self.diverted.contains(&ends) {
                configure(async { network.netlink(ends[0])?.divert(index, index + 1).await })?;
                self.diverted.insert(ends);
            }
            let is_foreign =
                topology.node(ends[0]).program.is_some() || self.visited.contains(&ends[0]);
            if is_foreign && !self.guarded.contains(&ends) && !self.unguarded.contains(&ends) {
                match namespace.enter(|| nftables::divert(&name, index + 1, SHAPED)) {
                    Ok(()) => self.guarded.insert(ends),
                    Err(_) => self.unguarded.insert(ends),
                };
            }
        }
        Ok(())
    }

    /// Frees the directions that no longer need the shaper, and sets each link's carrier.
    pub(super) fn settle(&mut self, network: &Network, topology: &Topology) -> io::Result<()> {
        let faults = self.shaper.state().faults.clone();
        for (ends, Direction { channel, .. }) in topology.directions() {
            if !self.diverted.contains(&ends) {
                continue;
            }
            let (fault, end) = (faults.get(ends), network.end(topology, ends));
            // A veth loses its carrier only when the other end goes down, which a program there
            // might not survive.
            let [own, other] = ends.map(|id| {
                (topology.node(id).program.is_some() || topology.node(id).is_on_bmv2(), id)
            });
            let lowers = own < other && fault.is_some_and(|fault| fault.no_carrier);
            if lowers && !self.lowered.contains(&ends) {
                configure(async { network.netlink(ends[0])?.take_down(end.index).await })?;
                self.lowered.insert(ends);
            } else if !lowers && self.lowered.remove(&ends) {
                configure(async {
                    let (near, far) = (network.netlink(ends[0])?, network.netlink(ends[1])?);
                    near.set_up(end.index).await?;
                    near.await_carrier(end.index).await?;
                    far.await_carrier(network.end(topology, [ends[1], ends[0]]).index).await
                })?;
                network.refurnish(
                    topology,
                    ends[0],
                    topology.port(ends[0], ends[1]).unwrap_or(0),
                )?;
            }
            if fault.is_none() && channel == Channel::default() {
                self.diverted.remove(&ends);
                self.unguarded.remove(&ends);
                if self.guarded.remove(&ends) {
                    end.namespace.enter(|| nftables::undivert(&end.name))?;
                }
                configure(async { network.netlink(ends[0])?.undivert(end.index).await })?;
            }
        }
        Ok(())
    }
}
