//! What one node needs to know to start. It says nothing of namespaces or topologies.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ids::{NodeId, Port};
use crate::paxos::Layout;

/// The version of the config file format.
pub const CONFIG_VERSION: u32 = 1;

/// The settings that all nodes of a lab share.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Params {
    /// The Paxos header.
    pub layout: Layout,
    /// The largest IP packet.
    pub mtu: usize,
    /// The number of register slots in an acceptor.
    pub window: u64,
    /// Whether a wiped acceptor must be admitted before it votes.
    pub safe_rejoin: bool,
    /// Whether there is more than the paper's listings.
    pub control: bool,
    /// The time between a leader's heartbeats.
    pub heartbeat: Duration,
    /// The silence after which a peer counts as gone.
    pub election_timeout: Duration,
}

impl Params {
    /// The first wait before a lost message is sent again.
    pub fn retry(&self) -> Duration {
        self.heartbeat / 10
    }

    /// After how many instances a learner reports, and the leader trims, ahead of the heartbeat.
    pub fn trim_step(&self) -> u64 {
        (self.window / 8).max(1)
    }
}

/// Who plays which role.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Members {
    /// The acceptors are the nodes from 1 to this number.
    pub acceptors: u16,
    /// The coordinators, the preferred leader first.
    pub coordinators: Vec<NodeId>,
    /// The learners.
    pub learners: Vec<NodeId>,
    /// The proposers.
    pub proposers: Vec<NodeId>,
    /// The coordinators and acceptors that wait in reserve.
    pub standby: Vec<NodeId>,
    /// The coordinators and acceptors that are servers, and so forward nothing.
    pub servers: Vec<NodeId>,
}

impl Members {
    /// A true majority of the acceptors.
    pub fn quorum(&self) -> usize {
        usize::from(self.acceptors) / 2 + 1
    }

    /// Every acceptor.
    pub fn each_acceptor(&self) -> impl Iterator<Item = NodeId> + use<> {
        (1..=self.acceptors).map(NodeId)
    }

    /// Whether `node` is an acceptor.
    pub fn is_acceptor(&self, node: NodeId) -> bool {
        (1..=self.acceptors).contains(&node.0)
    }

    /// Whether the coordinator `candidate` may take over from a healthy `leader`.
    pub fn outranks(&self, candidate: NodeId, leader: NodeId) -> bool {
        self.servers.contains(&leader) && !self.servers.contains(&candidate)
    }
}

/// One interface, and what its frames imply.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PortConfig {
    /// The interface's name.
    pub interface: String,
    /// The node at the other end.
    pub peer: NodeId,
    /// The only acceptor whose multicast votes arrive here, if it is the peer.
    pub votes_of: Option<NodeId>,
    /// The only coordinator whose multicast 1As and 2As arrive here.
    pub phases_of: Option<NodeId>,
    /// The coordinator that a multicast request sent from here reaches.
    pub requests_to: Option<NodeId>,
}

/// One way to a peer: the first link, and the last switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Way {
    /// The port to send on.
    pub port: Port,
    /// The switch to pass, or the peer itself for the planned route.
    pub via: NodeId,
}

/// The match-action tables of a switch.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tables {
    /// The port towards each node, from node 1. A server's is empty.
    pub forward: Vec<Option<Port>>,
    /// The port towards the nearest coordinator.
    pub requests: Option<Port>,
    /// For each coordinator, the multicast group of its 1As and 2As.
    pub phases: BTreeMap<NodeId, Vec<Port>>,
    /// For each acceptor, the multicast group of its votes.
    pub votes: BTreeMap<NodeId, Vec<Port>>,
}

/// A node's start-up config.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The format's version.
    pub version: u32,
    /// The node's name.
    pub name: String,
    /// The node's id, which gives its addresses.
    pub id: NodeId,
    /// Its starts so far, this one included. Without it the node counts them in `records`.
    pub boot: Option<u32>,
    /// The built-in state machine of the learners.
    pub app: String,
    /// Whether the pipeline runs in the kernel.
    pub kernel: bool,
    /// Whether the interfaces are real cards, which filter by hardware address unless told not to.
    pub promiscuous: bool,
    /// The file that holds a switch's registers; in a BPF file system for the kernel datapath.
    pub registers: PathBuf,
    /// The folder for logs and histories.
    pub records: PathBuf,
    /// The folder for the node's local sockets.
    pub sockets: PathBuf,
    /// The lab's settings.
    pub params: Params,
    /// The lab's members.
    pub members: Members,
    /// The node's interfaces.
    pub ports: Vec<PortConfig>,
    /// The ways to each node that it talks to, the planned route first.
    pub ways: BTreeMap<NodeId, Vec<Way>>,
    /// The tables, if the node runs a pipeline.
    pub tables: Option<Tables>,
}

impl Config {
    /// The boot count.
    pub fn boot_count(&self) -> u32 {
        self.boot.unwrap_or(1)
    }

    /// Refuses a config that was edited into something that no node can run.
    pub fn check(&self) -> Result<(), &'static str> {
        let Params { layout, mtu, window, heartbeat, election_timeout, .. } = self.params;
        let tables = self.tables.clone().unwrap_or_default();
        let mut ports = (tables.forward.iter().flatten().chain(&tables.requests))
            .chain(tables.phases.values().chain(tables.votes.values()).flatten())
            .chain(self.ways.values().flatten().map(|way| &way.port));
        let widths = [16, 32, 64].contains(&layout.instance_bits)
            && [8, 16, 32].contains(&layout.round_bits)
            && [0, 8, 16, 64].contains(&layout.acceptor_id_bits);
        let rules = [
            (self.version == CONFIG_VERSION, "its version is not one that this paxlab reads"),
            (widths, "a header width is not one of those allowed"),
            ((576..=65535).contains(&mtu) && layout.value_bytes < mtu, "the value exceeds the MTU"),
            ((1..=1 << 20).contains(&window), "the window is out of range"),
            (!heartbeat.is_zero() && heartbeat < election_timeout, "the timeouts are out of order"),
            ((1..=255).contains(&self.members.acceptors), "there must be 1 to 255 acceptors"),
            (self.boot != Some(0), "boots count from 1"),
            (ports.all(|port| port.index() < self.ports.len()), "a table names a missing port"),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, why)| Err(why))
    }
}
