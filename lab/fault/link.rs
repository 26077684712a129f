//! The faults that are in force on links.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::NodeId;
use serde::{Deserialize, Serialize};

use super::{Fault, LinkChange};
use crate::topology::{Impairment, Topology};

/// The faults on one direction of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LinkFault {
    pub(crate) down: bool,
    pub(crate) partitioned: bool,
    #[serde(flatten)]
    pub(crate) impairment: Impairment,
}

impl LinkFault {
    pub(crate) fn is_cut(&self) -> bool {
        self.down || self.partitioned
    }

    /// Whether no frame gets through.
    pub(crate) fn blocks(&self) -> bool {
        self.is_cut() || self.impairment.loss.is_some_and(|loss| loss.0 >= 100.0)
    }

    pub(crate) fn fate(&self, rng: &mut Rng) -> [Option<Duration>; 2] {
        if self.is_cut() { [None, None] } else { self.impairment.fate(rng) }
    }
}

impl fmt::Display for LinkFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cuts = [(self.down, "down"), (self.partitioned, "partitioned")]
            .into_iter()
            .filter(|cut| cut.0);
        let parts: Vec<String> =
            cuts.map(|cut| cut.1.into()).chain(self.impairment.parts()).collect();
        f.write_str(&parts.join(", "))
    }
}

/// The directions of links that have a fault.
#[derive(Clone, Debug, Default)]
pub(crate) struct LinkFaults(pub(crate) BTreeMap<[NodeId; 2], LinkFault>);

impl LinkFaults {
    /// Those that the topology file asks for.
    pub(crate) fn initial(topology: &Topology) -> LinkFaults {
        let mut faults = LinkFaults::default();
        for (ends, direction) in topology.directions() {
            faults.change(ends, true, |fault| fault.impairment = direction.impairment);
        }
        faults
    }

    pub(crate) fn blocks(&self, direction: [NodeId; 2]) -> bool {
        self.0.get(&direction).is_some_and(LinkFault::blocks)
    }

    /// The inverse of [`FaultStatus::list`].
    pub(crate) fn listed(topology: &Topology, faults: &[FaultStatus]) -> LinkFaults {
        let id = |name: &str| topology.find(name).ok().map(|node| node.id);
        LinkFaults(
            faults.iter().filter_map(|it| Some(([id(&it.from)?, id(&it.to)?], it.fault))).collect(),
        )
    }

    fn change(&mut self, [from, to]: [NodeId; 2], one_way: bool, edit: impl Fn(&mut LinkFault)) {
        for direction in [[from, to], [to, from]].into_iter().take(if one_way { 1 } else { 2 }) {
            let mut fault = self.0.remove(&direction).unwrap_or_default();
            edit(&mut fault);
            if fault.is_cut() || !fault.impairment.parts().is_empty() {
                self.0.insert(direction, fault);
            }
        }
    }

    /// Applies a fault of links, and says what it did.
    pub(crate) fn apply(&mut self, topology: &Topology, fault: &Fault) -> String {
        let names = |nodes: &[NodeId]| {
            nodes.iter().map(|id| topology.name_of(*id)).collect::<Vec<_>>().join(",")
        };
        match *fault {
            Fault::Link { from, to, one_way, change } => {
                self.change([from, to], one_way, |fault| match change {
                    LinkChange::Down => fault.down = true,
                    LinkChange::Up => (fault.down, fault.partitioned) = (false, false),
                    LinkChange::Impair(impairment) => fault.impairment = impairment,
                });
                let now = self.0.get(&[from, to]).map_or("up".into(), LinkFault::to_string);
                format!(
                    "link {} {} {}: {now}",
                    names(&[from]),
                    if one_way { "->" } else { "<->" },
                    names(&[to])
                )
            }
            Fault::Partition(ref groups) => {
                let cut = cut_links(topology, groups);
                for link in &topology.links {
                    self.change(link.ends, false, |fault| {
                        fault.partitioned = cut.contains(&link.ends)
                    });
                }
                let groups: Vec<String> = groups.iter().map(|group| names(group)).collect();
                format!(
                    "partitioned {}: {} cut",
                    groups.join(" "),
                    crate::base::show::counted(cut.len() as u64, "link")
                )
            }
            Fault::Heal { keep_declared: true } => {
                *self = LinkFaults::initial(topology);
                "healed every link, but for what the topology declares".into()
            }
            Fault::Heal { .. } | Fault::Nodes(..) => {
                self.0.clear();
                "healed every link".into()
            }
        }
    }
}

/// The links between different groups. Nodes in no group form one more.
pub(crate) fn cut_links(topology: &Topology, groups: &[Vec<NodeId>]) -> BTreeSet<[NodeId; 2]> {
    let group = |node: NodeId| groups.iter().position(|group| group.contains(&node));
    topology.links.iter().map(|link| link.ends).filter(|[a, b]| group(*a) != group(*b)).collect()
}

/// One direction's faults, by the names of its ends.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FaultStatus {
    pub(crate) from: String,
    pub(crate) to: String,
    #[serde(flatten)]
    pub(crate) fault: LinkFault,
}

impl FaultStatus {
    pub(crate) fn list(topology: &Topology, faults: &LinkFaults) -> Vec<FaultStatus> {
        let name = |id: &NodeId| topology.name_of(*id).to_owned();
        faults
            .0
            .iter()
            .map(|([from, to], fault)| FaultStatus {
                from: name(from),
                to: name(to),
                fault: *fault,
            })
            .collect()
    }
}
