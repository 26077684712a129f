//! From a fault that names nodes to one that a lab can apply.

use paxlab_wire::internal::NodeId;

use super::{Fault, cut_links};
use crate::base::error::{Result, bad_input};
use crate::base::input::suggest;
use crate::topology::Topology;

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
    pub(crate) fn resolve(&self, topology: &Topology) -> Result<Fault> {
        match self {
            Fault::Nodes(action, names) => {
                let ids = distinct(topology, names, &mut Vec::new())?;
                match ids.iter().find(|id| !topology.node(**id).has_process()) {
                    Some(id) => Err(bad_input(format_args!(
                        "{} is a host, and runs no process; cut its links instead",
                        topology.name_of(*id)
                    ))),
                    None => Ok(Fault::Nodes(*action, ids)),
                }
            }
            Fault::Link { from: a, to: b, one_way, change } => {
                let (from, to) = (topology.find(a)?, topology.find(b)?.id);
                if !from.peers.contains(&to) {
                    let peers = suggest("", from.peers.iter().map(|peer| topology.name_of(*peer)));
                    return Err(bad_input(format_args!(
                        "there is no link between {a} and {b}; for the other end, {peers}"
                    )));
                }
                Ok(Fault::Link { from: from.id, to, one_way: *one_way, change: *change })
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
        }
    }
}
