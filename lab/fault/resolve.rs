//! From a fault that names nodes to one that a lab can apply.

use paxlab_wire::internal::{NodeId, Protocol};

use super::{Fault, NodeFault, Wipe, cut_links};
use crate::base::error::{Result, bad_input};
use crate::base::input::suggest;
use crate::topology::{Role, Topology};

/// These stand for the current leader, and for every neighbour, unless a node has that name.
pub(crate) const LEADER: &str = "leader";
pub(crate) const ALL: &str = "all";

/// Looks nodes up, refusing one that is among `seen`.
fn distinct(topology: &Topology, names: &[String], seen: &mut Vec<NodeId>) -> Result<Vec<NodeId>> {
    let from = seen.len();
    for name in names {
        let id = topology.find(name)?.id;
        if seen.contains(&id) {
            return Err(bad_input(format_args!("{name} is named twice")));
        }
        seen.push(id);
    }
    Ok(seen[from..].to_vec())
}

impl Fault<String> {
    /// The same fault for when `leader` leads. Nothing if it is not aimed at the leader.
    pub(crate) fn led_by(&self, topology: &Topology, leader: &str) -> Option<Fault<String>> {
        let mut fault = self.clone();
        let mut names: Vec<&mut String> = match &mut fault {
            Fault::Nodes(_, names) => names.iter_mut().collect(),
            Fault::Link { from, to, .. } => from.iter_mut().chain(to).collect(),
            Fault::Partition(groups) => groups.iter_mut().flatten().collect(),
            Fault::Heal { .. } | Fault::Recover { .. } => Vec::new(),
        };
        names.retain(|name| *name == LEADER && topology.find(LEADER).is_err());
        names.first()?;
        names.into_iter().for_each(|name| *name = leader.into());
        Some(fault)
    }

    pub(crate) fn resolve(&self, topology: &Topology) -> Result<Fault> {
        match self {
            Fault::Nodes(action, names) => {
                let ids = distinct(topology, names, &mut Vec::new())?;
                let forgets = matches!(action, NodeFault::PowerCut | NodeFault::Restart(Wipe::Yes));
                let learner =
                    ids.iter().map(|id| topology.node(*id)).find(|it| it.is(Role::Learner));
                if let Some(learner) =
                    learner.filter(|_| forgets && topology.params.protocol == Protocol::Netpaxos)
                {
                    return Err(bad_input(format_args!(
                        "protocol netpaxos copies no logs, so {} cannot survive a wipe or a power cut; restart it as it is",
                        learner.name
                    )));
                }
                match ids.iter().find(|id| !topology.node(**id).has_process()) {
                    Some(id) => Err(bad_input(format_args!(
                        "{} is a host, and runs no process; cut its links instead",
                        topology.name_of(*id)
                    ))),
                    None => Ok(Fault::Nodes(*action, ids)),
                }
            }
            Fault::Link { from, to, one_way, change } => {
                let end = |name: &Option<String>| {
                    let name =
                        name.as_ref().filter(|name| *name != ALL || topology.find(ALL).is_ok());
                    name.map(|name| topology.find(name)).transpose()
                };
                match (end(from)?, end(to)?) {
                    (Some(a), Some(b)) if !a.peers.contains(&b.id) => {
                        let peers = suggest("", a.peers.iter().map(|peer| topology.name_of(*peer)));
                        Err(bad_input(format_args!(
                            "there is no link between {} and {}; for the other end, {peers}",
                            a.name, b.name
                        )))
                    }
                    (None, None) if *one_way => Err(bad_input(
                        "--one-way needs a node at one end, to tell the directions apart",
                    )),
                    (a, b) => Ok(Fault::Link {
                        from: a.map(|it| it.id),
                        to: b.map(|it| it.id),
                        one_way: *one_way,
                        change: *change,
                    }),
                }
            }
            Fault::Partition(groups) => {
                let mut seen = Vec::new();
                let groups = groups.iter().map(|group| distinct(topology, group, &mut seen));
                let groups: Vec<Vec<NodeId>> = groups.collect::<Result<_>>()?;
                if cut_links(topology, &groups).is_empty() {
                    return Err(bad_input(
                        "that partition would cut no link; leave some nodes out of the group",
                    ));
                }
                Ok(Fault::Partition(groups))
            }
            Fault::Heal { keep_declared } => Ok(Fault::Heal { keep_declared: *keep_declared }),
            Fault::Recover { if_needed } => Ok(Fault::Recover { if_needed: *if_needed }),
        }
    }
}
