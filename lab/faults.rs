//! What a fault means. The controller and the simulator both go by this.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::NodeId;
use serde::{Deserialize, Serialize};

use crate::error::{Result, bad_input};
use crate::input::scalar::{Percent, Span};
use crate::topology::Topology;

/// What a link does to the frames in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::Args)]
pub(crate) struct Impairment {
    /// The share of frames lost, such as 10%
    #[arg(long, value_name = "PERCENT")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) loss: Option<Percent>,
    /// How long each frame takes, such as 5ms
    #[arg(long, value_name = "DURATION")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) delay: Option<Span>,
    /// How much the delay varies, either way
    #[arg(long, value_name = "DURATION")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) jitter: Option<Span>,
    /// The share of frames sent twice
    #[arg(long, value_name = "PERCENT")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) duplicate: Option<Percent>,
    /// The share of frames held back, so that later ones overtake them
    #[arg(long, value_name = "PERCENT")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reorder: Option<Percent>,
}

impl Impairment {
    /// Draws one frame's fate: the delay of each copy that arrives.
    pub(crate) fn fate(&self, rng: &mut Rng) -> [Option<Duration>; 2] {
        let happens = |share: Option<Percent>, rng: &mut Rng| {
            share.is_some_and(|share| rng.f64() * 100.0 < share.0)
        };
        if happens(self.loss, rng) {
            return [None, None];
        }
        [true, happens(self.duplicate, rng)].map(|exists| {
            exists.then(|| {
                let (delay, jitter) =
                    (self.delay.unwrap_or_default().0, self.jitter.unwrap_or_default().0);
                let held = if happens(self.reorder, rng) { rng.u64(1000..5000) } else { 0 };
                (delay + (jitter * 2).mul_f64(rng.f64())).saturating_sub(jitter)
                    + Duration::from_micros(held)
            })
        })
    }

    /// The settings that do anything, by name.
    fn parts(&self) -> Vec<String> {
        let share = |name: &str, share: Option<Percent>| {
            share.filter(|share| share.0 > 0.0).map(|share| format!("{name} {share}"))
        };
        let span = |name: &str, span: Option<Span>| {
            span.filter(|span| !span.0.is_zero()).map(|span| format!("{name} {span}"))
        };
        let parts = [
            share("loss", self.loss),
            span("delay", self.delay),
            span("jitter", self.jitter),
            share("duplicate", self.duplicate),
            share("reorder", self.reorder),
        ];
        parts.into_iter().flatten().collect()
    }
}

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

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Wipe {
    No,
    Yes,
    /// Only if that leaves a majority of intact acceptors and a copy of the log.
    IfSurvivable,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum NodeFault {
    Kill,
    Restart(Wipe),
    Pause,
    Resume,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum LinkChange {
    Down,
    Up,
    Impair(Impairment),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Fault {
    Nodes(NodeFault, Vec<NodeId>),
    Link { from: NodeId, to: NodeId, one_way: bool, change: LinkChange },
    Partition(Vec<Vec<NodeId>>),
    Heal,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    Running,
    Paused,
    Killed,
    Crashed,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl NodeFault {
    /// The state that it leaves a node in.
    pub(crate) fn result(self) -> State {
        match self {
            NodeFault::Kill => State::Killed,
            NodeFault::Pause => State::Paused,
            NodeFault::Restart(_) | NodeFault::Resume => State::Running,
        }
    }

    /// That state, or why it cannot be applied to a node in this one.
    pub(crate) fn after(self, name: &str, state: State) -> Result<State> {
        match (self, state) {
            (NodeFault::Restart(_), _)
            | (NodeFault::Kill | NodeFault::Pause, State::Running)
            | (NodeFault::Kill | NodeFault::Resume, State::Paused) => Ok(self.result()),
            _ => Err(bad_input(format_args!(
                "cannot {} {name}: it is {state}",
                format!("{self:?}").to_lowercase()
            ))),
        }
    }

    /// What it did to one node, for people.
    pub(crate) fn describe(self, name: &str, wiped: bool) -> String {
        match self {
            NodeFault::Kill => format!("killed {name}"),
            NodeFault::Pause => format!("paused {name}"),
            NodeFault::Resume => format!("resumed {name}"),
            NodeFault::Restart(Wipe::No) => format!("restarted {name}"),
            NodeFault::Restart(_) if wiped => format!("wiped and restarted {name}"),
            NodeFault::Restart(_) => {
                format!("restarted {name}, not wiped: the lab would not survive that")
            }
        }
    }
}

/// The directions of links that have a fault.
#[derive(Clone, Debug, Default)]
pub(crate) struct LinkFaults(pub(crate) BTreeMap<[NodeId; 2], LinkFault>);

impl LinkFaults {
    /// Those that the topology file asks for.
    pub(crate) fn initial(topology: &Topology) -> LinkFaults {
        let mut faults = LinkFaults::default();
        for link in &topology.links {
            faults.change(link.ends, link.one_way, |fault| fault.impairment = link.impairment);
        }
        faults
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
                    crate::show::counted(cut.len() as u64, "link")
                )
            }
            Fault::Heal | Fault::Nodes(..) => {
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
