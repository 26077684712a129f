//! What one node needs to know to start. It says nothing of namespaces.
//!
//! Programs built on the first release refuse an unknown key at the top of a config, but not further
//! in. So new keys go there, with a default for the configs that it wrote.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ids::{Instance, NodeId, Port};
use crate::paxos::Layout;
use crate::protocol::{Protocol, Quorums};
use crate::routing::NODE_LIMIT;
use crate::routing::graph::Network;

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
    /// The time between hellos on a link. With zero, all routes stay as planned.
    #[serde(default = "usual_hello")]
    pub hello: Duration,
    /// The longest round trip between two nodes that the topology declares.
    #[serde(default)]
    pub round_trip: Duration,
    /// How logs and histories are kept.
    #[serde(default)]
    pub records: Retention,
    /// The protocol.
    #[serde(default, skip_serializing_if = "Protocol::is_classic")]
    pub protocol: Protocol,
    /// Whether a run of like datagrams may cross a link as one offload frame. Every node must then
    /// be able to cut one up.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub bundles: bool,
}

/// How logs and histories are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Retention {
    /// The most bytes for those of all nodes together.
    pub keep: Option<u64>,
    /// Whether a learner syncs its log before it answers or reports.
    pub sync: bool,
    /// Whether a lab's check must pass a record before it goes. Else each node frees its own.
    pub checked: bool,
}

fn usual_hello() -> Duration {
    Duration::from_millis(50)
}

impl Params {
    /// The first wait before a lost message is sent again.
    pub fn retry(&self) -> Duration {
        self.heartbeat / 10
    }

    /// The longest round trip that a node will learn to wait for.
    pub fn longest_round_trip(&self) -> Duration {
        self.election_timeout * 10
    }

    /// How many batches one of `proposers` may have under way. More would only lengthen the
    /// queues: a switch takes 64 frames in one burst, or two bundles of as many.
    pub fn window_share(&self, proposers: usize) -> usize {
        (self.window as usize / (2 * proposers.max(1)))
            .clamp(1, if self.bundles { 128 } else { 64 })
    }

    /// After how many instances a learner reports, and the leader trims, ahead of the heartbeat.
    pub fn trim_step(&self) -> u64 {
        (self.window / 8).max(1)
    }
}

/// Who plays which role, and where.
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
    /// The links between them, for a node that has routes to choose.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network: Option<Network>,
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
    /// Whether one end is a host with no other link. There is no way around it, so no hellos.
    #[serde(default)]
    pub stub: bool,
}

/// One way to a peer: the first link, and a switch to pass.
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
    /// For each proposer, the multicast group of the requests that it sends to the acceptors.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub direct: BTreeMap<NodeId, Vec<Port>>,
    /// What runs in place of the built-in pipeline.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub program: Option<ProgramConfig>,
    /// For the start that recovers a lab: the end of the longest log. A blank acceptor then votes
    /// at once, above it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recover_after: Option<Instance>,
}

/// A P4 program.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProgramConfig {
    /// The file of bmv2's JSON.
    pub json: PathBuf,
    /// The file of `simple_switch_CLI` commands.
    pub entries: PathBuf,
    /// Whether `simple_switch` runs it.
    pub bmv2: bool,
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
    /// The nodes that it talks to, each with the planned route first. Only nodes of the first
    /// release try the other ways.
    pub ways: BTreeMap<NodeId, Vec<Way>>,
    /// The tables, if the node runs a pipeline.
    pub tables: Option<Tables>,
    /// For a node whose links are UDP tunnels, and no interfaces.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tunnels: Option<Tunnels>,
}

/// The ends of a node's tunnels, each as `host:port`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tunnels {
    /// Tells this lab's frames from those of another that has had the same addresses.
    pub lab: u32,
    /// Its own.
    pub listen: String,
    /// The other, for each of its ports.
    pub peers: Vec<String>,
}

impl Config {
    /// The boot count.
    pub fn boot_count(&self) -> u32 {
        self.boot.unwrap_or(1)
    }

    /// How many votes choose a value.
    pub fn quorums(&self) -> Quorums {
        Quorums::new(self.params.protocol, self.members.acceptors)
    }

    /// Its P4 program, if it has one.
    pub fn program(&self) -> Option<&ProgramConfig> {
        self.tables.as_ref()?.program.as_ref()
    }

    /// Takes its paths as relative to `folder`.
    pub fn place_in(&mut self, folder: &Path) {
        let program = self.tables.as_mut().and_then(|tables| tables.program.as_mut());
        let files = program.into_iter().flat_map(|it| [&mut it.json, &mut it.entries]);
        for path in files.chain([&mut self.registers, &mut self.records, &mut self.sockets]) {
            *path = folder.join(&path);
        }
    }

    /// Whether the node is a switch and a learner in one machine.
    pub fn is_replica(&self) -> bool {
        self.tables.is_some() && self.members.learners.contains(&self.id)
    }

    /// Whether hellos cross `port`.
    pub fn watches(&self, port: &PortConfig) -> bool {
        self.params.control && !self.params.hello.is_zero() && !port.stub
    }

    /// Refuses a config that was edited into something that no node can run.
    pub fn check(&self) -> Result<(), &'static str> {
        let Params { layout, mtu, window, heartbeat, election_timeout, .. } = self.params;
        let tables = self.tables.clone().unwrap_or_default();
        let mut ports = (tables.forward.iter().flatten().chain(&tables.requests))
            .chain(tables.phases.values().chain(tables.votes.values()).flatten())
            .chain(tables.direct.values().flatten())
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
            (
                self.id.index() < NODE_LIMIT - 1 && tables.forward.len() < NODE_LIMIT,
                "an id is out of range",
            ),
            (
                self.params.protocol.is_classic() || !(self.kernel || tables.program.is_some()),
                "only the classic protocol runs in the kernel or as a P4 program",
            ),
            (
                self.params.protocol != Protocol::Disk
                    || self.members.coordinators.len() <= Protocol::MOST_BLOCKS,
                "a disk has no blocks for so many coordinators",
            ),
            (
                self.tunnels
                    .as_ref()
                    .is_none_or(|it| it.peers.len() == self.ports.len() && !self.kernel),
                "tunnels take one peer for each port, and the user datapath",
            ),
            (self.boot != Some(0), "boots count from 1"),
            (ports.all(|port| port.index() < self.ports.len()), "a table names a missing port"),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, why)| Err(why))
    }
}
