//! What each protocol asks of a topology. Whatever it cannot run is refused by name.

use paxlab_wire::internal::{Members, Params, Protocol};

use super::{Datapath, Node, Role, Topology};
use crate::base::error::Result;
use crate::base::input::yaml::Document;

/// The roles of a replica of Speculative Paxos.
pub(super) const REPLICA: [Role; 3] = [Role::Coordinator, Role::Acceptor, Role::Learner];

pub(super) fn check_settings(document: &Document, params: &Params, members: &Members) -> Result {
    let (protocol, coordinators) = (params.protocol, members.coordinators.len());
    let why = match protocol {
        Protocol::Classic => return Ok(()),
        Protocol::Netpaxos if params.control => "has no elections or repair; leave out `control`",
        Protocol::Netpaxos if coordinators > 1 => {
            "has one switch that orders; keep one coordinator"
        }
        Protocol::Netpaxos if params.records.sync => {
            "cannot recover from a power cut; leave out `records.sync`"
        }
        Protocol::Fast | Protocol::Speculative | Protocol::Disk if !params.control => {
            "needs elections and repair; leave out `control: false`"
        }
        Protocol::Speculative if params.records.sync => {
            "answers before it logs, so a synced log would promise nothing; leave out `records.sync`"
        }
        Protocol::Disk if coordinators > Protocol::MOST_BLOCKS => {
            &format!("has blocks for {} coordinators; keep no more", Protocol::MOST_BLOCKS)
        }
        _ if members.standby.iter().any(|node| members.is_acceptor(*node)) => {
            "has no standby acceptors; leave out their `standby`"
        }
        _ => return Ok(()),
    };
    Err(document.error(&["paxos", "protocol"], format!("protocol {protocol} {why}")))
}

/// Why `node` cannot be as it is.
fn misfit(topology: &Topology, node: &Node) -> Option<String> {
    let (protocol, name) = (topology.params.protocol, &node.name);
    let takes_part = REPLICA.iter().any(|role| node.is(*role));
    let lacks_link_to = |role: Role| {
        let peer =
            topology.in_file_order().find(|it| it.is(role) && !node.peers.contains(&it.id))?;
        Some(format!("tells switches apart by interface; link {name} to {}", peer.name))
    };
    Some(match protocol {
        Protocol::Speculative if takes_part && node.roles != REPLICA => {
            format!("runs on replicas; give {name} the roles [coordinator, acceptor, learner]")
        }
        Protocol::Speculative if takes_part && node.forwards() => {
            format!("runs its replicas on servers; leave out the `device` of {name}")
        }
        Protocol::Speculative => {
            node.program.as_ref().filter(|_| node.has_pipeline()).map(|_| {
                format!(
                    "has built-in replicas and switches only; leave out the `command` of {name}"
                )
            })?
        }
        _ if node.roles == REPLICA => format!(
            "has no replicas; set paxos.protocol: speculative, or give the learner of {name} a node of its own"
        ),
        Protocol::Classic => return None,
        _ if node.program.is_some() && node.has_pipeline() => {
            format!("has built-in switches only; leave out the `command` of {name}")
        }
        Protocol::Netpaxos | Protocol::Disk
            if node.is(Role::Acceptor) && node.is(Role::Coordinator) =>
        {
            format!("keeps coordinators and acceptors apart; give {name} one of those roles")
        }
        Protocol::Netpaxos if node.is(Role::Acceptor) => {
            lacks_link_to(Role::Coordinator).or_else(|| lacks_link_to(Role::Learner))?
        }
        _ => return None,
    })
}

pub(super) fn check_nodes(document: &Document, topology: &Topology) -> Result {
    let protocol = topology.params.protocol;
    let refuse =
        |at: &[&str], why: &str| Err(document.error(at, format!("protocol {protocol} {why}")));
    if !protocol.is_classic() && topology.datapath == Datapath::Kernel {
        return refuse(
            &["paxos", "protocol"],
            "does not run on the kernel datapath; use the user datapath",
        );
    }
    topology.in_file_order().try_for_each(|node| {
        let is_p4 = !protocol.is_classic() && node.p4.is_some();
        let p4 = || format!("does not run in P4; leave out the `program` of {}", node.name);
        let why = is_p4.then(p4).or_else(|| misfit(topology, node));
        why.map_or(Ok(()), |why| refuse(&["nodes", &node.name], &why))
    })
}
