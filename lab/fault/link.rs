//! The faults that are in force on links.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::{Datagram, NodeId, Params};
use serde::{Deserialize, Serialize};

use super::{Fault, LinkChange};
use crate::base::message::classify;
use crate::topology::{Impairment, Topology};

/// The faults on one direction of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LinkFault {
    pub(crate) down: bool,
    pub(crate) partitioned: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) no_carrier: bool,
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
}

impl fmt::Display for LinkFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cuts = [
            (self.down, "down"),
            (self.no_carrier, "no carrier"),
            (self.partitioned, "partitioned"),
        ]
        .into_iter()
        .filter(|cut| cut.0);
        let parts: Vec<String> =
            cuts.map(|cut| cut.1.into()).chain(self.impairment.parts()).collect();
        f.write_str(&parts.join(", "))
    }
}

/// A fault, and what it has done since it last changed.
#[derive(Clone, Copy, Debug, Default)]
struct InForce {
    fault: LinkFault,
    dropped: u64,
    /// How many of those were picked by their type.
    picked: u64,
    lost_last: bool,
}

/// The frames that one direction has lost since the lab came up, by cause.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct LinkDrops {
    pub(crate) fault: u64,
    pub(crate) queue: u64,
}

/// The directions of links that have a fault, and those that have lost frames.
#[derive(Clone, Debug, Default)]
pub(crate) struct LinkFaults {
    in_force: BTreeMap<[NodeId; 2], InForce>,
    pub(crate) drops: BTreeMap<[NodeId; 2], LinkDrops>,
}

impl LinkFaults {
    /// Those that the topology file asks for.
    pub(crate) fn initial(topology: &Topology) -> LinkFaults {
        let mut faults = LinkFaults::default();
        for (ends, direction) in topology.directions() {
            faults.change(ends, true, |fault| fault.impairment = direction.impairment);
        }
        faults
    }

    pub(crate) fn get(&self, direction: [NodeId; 2]) -> Option<&LinkFault> {
        self.in_force.get(&direction).map(|it| &it.fault)
    }

    pub(crate) fn blocks(&self, direction: [NodeId; 2]) -> bool {
        self.get(direction).is_some_and(LinkFault::blocks)
    }

    /// The inverse of [`FaultStatus::list`].
    pub(crate) fn listed(topology: &Topology, faults: &[FaultStatus]) -> LinkFaults {
        let id = |name: &str| topology.find(name).ok().map(|node| node.id);
        let entry = |it: &FaultStatus| {
            Some(([id(&it.from)?, id(&it.to)?], InForce { fault: it.fault, ..InForce::default() }))
        };
        LinkFaults { in_force: faults.iter().filter_map(entry).collect(), ..LinkFaults::default() }
    }

    /// Draws one frame's fate: the delay of each copy that goes on.
    pub(crate) fn fate(
        &mut self,
        direction: [NodeId; 2],
        params: &Params,
        frame: &[u8],
        rng: &mut Rng,
    ) -> [Option<Duration>; 2] {
        let Some(InForce { fault, picked, lost_last, .. }) = self.in_force.get_mut(&direction)
        else {
            return [Some(Duration::ZERO), None];
        };
        if !fault.is_cut() {
            let Impairment { drop, count, .. } = fault.impairment;
            let wanted = drop.filter(|_| count.is_none_or(|count| *picked < count));
            let kind = || Some(classify(params, &Datagram::parse(frame)?)?.0);
            let is_picked = wanted.is_some_and(|wanted| kind() == Some(wanted.0));
            *picked += u64::from(is_picked);
            *lost_last = fault.impairment.loses(*lost_last, rng);
            if !is_picked && !*lost_last {
                return fault.impairment.delays(rng);
            }
        }
        self.lose(direction);
        [None, None]
    }

    /// Counts a frame that a fault has lost.
    pub(crate) fn lose(&mut self, direction: [NodeId; 2]) {
        self.in_force.entry(direction).and_modify(|it| it.dropped += 1);
        self.drops.entry(direction).or_default().fault += 1;
    }

    /// Counts a frame that found the link's queue full.
    pub(crate) fn overflow(&mut self, direction: [NodeId; 2]) {
        self.drops.entry(direction).or_default().queue += 1;
    }

    fn change(&mut self, [from, to]: [NodeId; 2], one_way: bool, edit: impl Fn(&mut LinkFault)) {
        for direction in [[from, to], [to, from]].into_iter().take(if one_way { 1 } else { 2 }) {
            let before = self.in_force.remove(&direction).unwrap_or_default();
            let mut fault = before.fault;
            edit(&mut fault);
            if fault.is_cut() || !fault.impairment.parts().is_empty() {
                let dropped = if fault == before.fault { before.dropped } else { 0 };
                let picked =
                    if fault.impairment == before.fault.impairment { before.picked } else { 0 };
                self.in_force.insert(direction, InForce { fault, dropped, picked, ..before });
            }
        }
    }

    fn change_link(&mut self, ends: [NodeId; 2], one_way: bool, change: LinkChange) {
        match change {
            // Cleared first, so that the same `--count` counts afresh.
            LinkChange::Impair(_) => {
                self.change(ends, one_way, |fault| fault.impairment = Impairment::default())
            }
            _ => self.change(ends, false, |fault| fault.no_carrier = false),
        }
        self.change(ends, one_way, |fault| match change {
            LinkChange::Down => fault.down = true,
            LinkChange::NoCarrier => (fault.down, fault.no_carrier) = (true, true),
            LinkChange::Up => (fault.down, fault.partitioned) = (false, false),
            LinkChange::Impair(impairment) => fault.impairment = impairment,
        });
    }

    /// Applies a fault of links, and says what it did.
    pub(crate) fn apply(&mut self, topology: &Topology, fault: &Fault) -> String {
        let names = |nodes: &[NodeId]| {
            nodes.iter().map(|id| topology.name_of(*id)).collect::<Vec<_>>().join(",")
        };
        match *fault {
            Fault::Link { from, to, one_way, change } => {
                let fits = |[a, b]: &[NodeId; 2]| {
                    from.is_none_or(|it| it == *a) && to.is_none_or(|it| it == *b)
                };
                let links = topology.links.iter().filter_map(|link| {
                    let [a, b] = link.ends;
                    [[a, b], [b, a]].into_iter().find(fits)
                });
                let done = links.map(|ends| {
                    self.change_link(ends, one_way, change);
                    let now = self.get(ends).map_or("up".into(), LinkFault::to_string);
                    let [from, to] = ends.map(|end| topology.name_of(end));
                    format!("link {from} {} {to}: {now}", if one_way { "->" } else { "<->" })
                });
                Vec::from_iter(done).join("\n")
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
                self.in_force = LinkFaults::initial(topology).in_force;
                "healed every link, but for what the topology declares".into()
            }
            Fault::Heal { .. } | Fault::Nodes(..) | Fault::Recover { .. } => {
                self.in_force.clear();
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
    /// The frames lost since it last changed.
    #[serde(default)]
    pub(crate) dropped: u64,
}

impl FaultStatus {
    pub(crate) fn list(topology: &Topology, faults: &LinkFaults) -> Vec<FaultStatus> {
        let name = |id: &NodeId| topology.name_of(*id).to_owned();
        faults
            .in_force
            .iter()
            .map(|([from, to], it)| FaultStatus {
                from: name(from),
                to: name(to),
                fault: it.fault,
                dropped: it.dropped,
            })
            .collect()
    }
}
