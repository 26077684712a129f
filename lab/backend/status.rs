//! The state of a lab, real or simulated.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use paxlab_wire::internal::{Instance, NodeId, Protocol, Quorums, Status, Term};
use serde::{Deserialize, Serialize};

use crate::base::show::counted;
use crate::fault::{FaultStatus, LinkDrops, LinkFaults, State};
use crate::topology::{Datapath, Device, Role, Target, Topology, interface};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LabStatus {
    pub(crate) name: String,
    pub(crate) pid: Option<i32>,
    pub(crate) run_dir: Option<PathBuf>,
    pub(crate) datapath: Datapath,
    #[serde(default)]
    pub(crate) protocol: Protocol,
    pub(crate) leader: Option<String>,
    pub(crate) term: Option<Term>,
    pub(crate) quorum: usize,
    /// In a protocol that has fast rounds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) fast_quorum: Option<usize>,
    pub(crate) not_voting: Vec<String>,
    pub(crate) nodes: Vec<NodeStatus>,
    pub(crate) links: Vec<[String; 2]>,
    /// One for each direction of a link that has any.
    pub(crate) faults: Vec<FaultStatus>,
    /// One for each direction that has lost frames.
    #[serde(default)]
    pub(crate) link_drops: Vec<NamedDrops>,
    /// The frames of slow or faulty links that came faster than the lab could shape them.
    #[serde(default)]
    pub(crate) shaper_overruns: u64,
    /// With `records.keep`: what the check behind the lab has found, or why it cannot go on.
    #[serde(default)]
    pub(crate) check: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NamedDrops {
    pub(crate) from: String,
    pub(crate) to: String,
    #[serde(flatten)]
    pub(crate) drops: LinkDrops,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub(crate) name: String,
    pub(crate) id: NodeId,
    pub(crate) roles: Vec<Role>,
    pub(crate) device: Device,
    pub(crate) standby: bool,
    pub(crate) state: State,
    pub(crate) pid: Option<i32>,
    pub(crate) address: Ipv4Addr,
    pub(crate) mac: String,
    pub(crate) interfaces: Vec<Interface>,
    pub(crate) counters: BTreeMap<String, u64>,
    pub(crate) voting: Option<bool>,
    /// These two are for a P4 program.
    pub(crate) program: Option<String>,
    pub(crate) target: Option<Target>,
    pub(crate) applied: Option<Instance>,
    pub(crate) note: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Interface {
    pub(crate) name: String,
    pub(crate) peer: String,
    /// From 1, as bmv2's tables count.
    pub(crate) port: usize,
}

/// What is known of one node: its state, its process, and what it last said of itself.
pub(crate) type Seen = (State, Option<i32>, Status);

/// The last status of a node, once its power has been cut.
pub(crate) fn after_power_cut(topology: &Topology, id: NodeId, last: &Status) -> Status {
    Status {
        voting: topology.members.is_acceptor(id).then_some(false),
        applied: last.applied.filter(|_| topology.params.records.sync),
        ..last.clone()
    }
}

impl LabStatus {
    /// `seen` is by id.
    pub(crate) fn new(topology: &Topology, faults: &LinkFaults, seen: &[Seen]) -> LabStatus {
        let name = |id: NodeId| topology.name_of(id).to_owned();
        // Without elections the one coordinator leads, even if it is someone's own program.
        let claim = |id: &NodeId| match &seen[id.index()] {
            (State::Running, _, status) => status
                .leading
                .or((!topology.params.control).then_some(Term(0)))
                .map(|term| (term, *id)),
            _ => None,
        };
        let leader = topology.members.coordinators.iter().filter_map(claim).max();
        let nodes: Vec<NodeStatus> = (topology.in_file_order())
            .map(|node| {
                let (state, pid, status) = seen[node.id.index()].clone();
                let ports = node.peers.iter().enumerate();
                NodeStatus {
                    name: node.name.clone(),
                    id: node.id,
                    roles: node.roles.clone(),
                    device: node.device,
                    standby: node.standby,
                    state,
                    pid,
                    address: node.id.ip(),
                    mac: node.id.mac().map(|byte| format!("{byte:02x}")).join(":"),
                    interfaces: ports
                        .map(|(at, peer)| Interface {
                            name: interface(at),
                            peer: name(*peer),
                            port: at + 1,
                        })
                        .collect(),
                    counters: status.counters,
                    // bmv2's registers have ended with it.
                    voting: status.voting.map(|voting| {
                        voting
                            && !(node.is_on_bmv2()
                                && [State::Killed, State::Crashed].contains(&state))
                    }),
                    program: node.p4.as_ref().map(|p4| p4.program.clone()),
                    target: node.p4.as_ref().map(|p4| p4.target),
                    applied: status.applied,
                    note: status.note.filter(|_| state != State::Killed),
                }
            })
            .collect();
        let protocol = topology.params.protocol;
        let has_fast_rounds = protocol.has_fast_terms() || protocol == Protocol::Netpaxos;
        LabStatus {
            protocol,
            fast_quorum: has_fast_rounds
                .then(|| Quorums::new(protocol, topology.members.acceptors).fast),
            name: topology.name.clone(),
            pid: None,
            run_dir: None,
            datapath: topology.datapath,
            leader: leader.map(|(_, id)| name(id)),
            term: leader.map(|(term, _)| term),
            quorum: topology.members.quorum(),
            not_voting: nodes
                .iter()
                .filter(|node| node.voting == Some(false))
                .map(|node| node.name.clone())
                .collect(),
            nodes,
            links: topology.links.iter().map(|link| link.ends.map(name)).collect(),
            faults: FaultStatus::list(topology, faults),
            link_drops: (faults.drops.iter())
                .map(|([from, to], drops)| NamedDrops {
                    from: name(*from),
                    to: name(*to),
                    drops: *drops,
                })
                .collect(),
            shaper_overruns: 0,
            check: None,
        }
    }

    pub(crate) fn is_partial(&self) -> bool {
        self.nodes.iter().any(|node| node.state == State::Elsewhere)
    }

    pub(crate) fn with(&self, role: Role) -> impl Iterator<Item = &NodeStatus> {
        self.nodes.iter().filter(move |node| node.roles.contains(&role))
    }

    /// Whether the fault model covers wiping `victim`, whose log, if any, reaches `its_log`.
    pub(crate) fn survives_wipe(&self, victim: NodeId, its_log: Instance) -> bool {
        let is_acceptor = self.with(Role::Acceptor).any(|node| node.id == victim);
        let intact = self
            .with(Role::Acceptor)
            .filter(|node| node.id != victim && node.voting != Some(false))
            .count();
        let copies = self
            .with(Role::Learner)
            .filter(|node| node.id != victim)
            .filter_map(|node| node.applied);
        (!is_acceptor || intact >= self.quorum) && copies.max().unwrap_or_default() >= its_log
    }

    /// The faults on links, with the two directions on one line where they are the same.
    pub(crate) fn fault_lines(&self) -> Vec<String> {
        let line = |this: &FaultStatus| {
            let mirror = self.faults.iter().find(|other| {
                other.from == this.to && other.to == this.from && other.fault == this.fault
            });
            let arrow = if mirror.is_some() { "<->" } else { "->" };
            let dropped = match this.dropped + mirror.map_or(0, |it| it.dropped) {
                0 => String::new(),
                frames => format!(" ({} lost)", counted(frames, "frame")),
            };
            (mirror.is_none() || this.from < this.to)
                .then(|| format!("{} {arrow} {}: {}{dropped}", this.from, this.to, this.fault))
        };
        self.faults.iter().filter_map(line).collect()
    }
}
