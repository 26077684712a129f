//! The commands that inject and remove faults.

use clap::{Args, Subcommand, ValueEnum};
use paxlab_wire::internal::NodeId;
use serde_json::json;

use super::Finish;
use crate::backend::Backend;
use crate::base::error::{Result, bad_input};
use crate::base::input::suggest;
use crate::fault::{Fault, LinkChange, NodeFault, Wipe, cut_links};
use crate::topology::{Impairment, Topology};

#[derive(Clone, Debug, Args)]
pub(crate) struct Nodes {
    /// The nodes to act on
    #[arg(required = true, value_name = "NODE")]
    nodes: Vec<String>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum LinkState {
    Down,
    Up,
}

#[derive(Clone, Debug, Subcommand)]
pub(crate) enum FaultCommand {
    /// End nodes with SIGKILL. Their links, registers and logs stay
    #[command(after_help = "Example:\n  paxlab kill acceptor2")]
    Kill(Nodes),
    /// Start nodes again, killing them first if they are alive
    #[command(
        after_help = "Examples:\n  paxlab restart acceptor2\n  paxlab restart learner1 --wipe"
    )]
    Restart {
        #[command(flatten)]
        nodes: Nodes,
        /// Start without the node's registers or log
        #[arg(long)]
        wipe: bool,
        /// Skip the wipe if it would leave no majority of intact acceptors, or no copy of the log
        #[arg(long, requires = "wipe")]
        if_survivable: bool,
    },
    /// Freeze nodes
    #[command(after_help = "Example:\n  paxlab pause coordinator1")]
    Pause(Nodes),
    /// Thaw paused nodes
    #[command(after_help = "Example:\n  paxlab resume coordinator1")]
    Resume(Nodes),
    /// Take a link down or up, or replace its impairments
    #[command(
        after_help = "Examples:\n  paxlab link coordinator acceptor1 down\n  paxlab link acceptor1 learner1 --loss 10% --delay 5ms --one-way"
    )]
    Link {
        /// One end
        a: String,
        /// The other end
        b: String,
        /// Cut the link, or restore it
        #[arg(conflicts_with = "Impairment")]
        state: Option<LinkState>,
        #[command(flatten)]
        impairment: Impairment,
        /// Only the direction from A to B
        #[arg(long)]
        one_way: bool,
    },
    /// Cut groups of nodes from each other, in place of any earlier partition
    #[command(after_help = "Example:\n  paxlab partition acceptor1,learner1")]
    Partition {
        /// Names with commas between them. The nodes not named form one more group
        #[arg(required = true, value_name = "GROUP")]
        groups: Vec<String>,
    },
    /// Remove every link fault and partition
    #[command(after_help = "Example:\n  paxlab heal")]
    Heal,
}

/// Looks nodes up, refusing one that is among `seen`.
fn distinct<'a>(
    topology: &Topology,
    names: impl Iterator<Item = &'a str>,
    seen: &mut Vec<NodeId>,
) -> Result<Vec<NodeId>> {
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

impl FaultCommand {
    pub(crate) fn resolve(&self, topology: &Topology) -> Result<Fault> {
        let on = |action: NodeFault, Nodes { nodes }: &Nodes| {
            let ids = distinct(topology, nodes.iter().map(String::as_str), &mut Vec::new())?;
            match ids.iter().find(|id| !topology.node(**id).has_process()) {
                Some(id) => Err(bad_input(format_args!(
                    "{} is a host, and runs no process; cut its links instead",
                    topology.name_of(*id)
                ))),
                None => Ok(Fault::Nodes(action, ids)),
            }
        };
        match self {
            FaultCommand::Kill(nodes) => on(NodeFault::Kill, nodes),
            FaultCommand::Pause(nodes) => on(NodeFault::Pause, nodes),
            FaultCommand::Resume(nodes) => on(NodeFault::Resume, nodes),
            FaultCommand::Restart { nodes, if_survivable: true, .. } => {
                on(NodeFault::Restart(Wipe::IfSurvivable), nodes)
            }
            FaultCommand::Restart { nodes, wipe, .. } => {
                on(NodeFault::Restart(if *wipe { Wipe::Yes } else { Wipe::No }), nodes)
            }
            FaultCommand::Link { a, b, state, impairment, one_way } => {
                let (from, to) = (topology.find(a)?, topology.find(b)?.id);
                if !from.peers.contains(&to) {
                    let peers = suggest("", from.peers.iter().map(|peer| topology.name_of(*peer)));
                    return Err(bad_input(format_args!(
                        "there is no link between {a} and {b}; for the other end, {peers}"
                    )));
                }
                let change = match state {
                    Some(LinkState::Down) => LinkChange::Down,
                    Some(LinkState::Up) => LinkChange::Up,
                    None if *impairment == Impairment::default() => {
                        return Err(bad_input(
                            "say what to do with the link: down, up, or an impairment such as --loss 10%",
                        ));
                    }
                    None => LinkChange::Impair(*impairment),
                };
                Ok(Fault::Link { from: from.id, to, one_way: *one_way, change })
            }
            FaultCommand::Partition { groups } => {
                let mut seen = Vec::new();
                let groups = groups
                    .iter()
                    .map(|group| distinct(topology, group.split(',').map(str::trim), &mut seen));
                let groups: Vec<Vec<NodeId>> = groups.collect::<Result<_>>()?;
                if cut_links(topology, &groups).is_empty() {
                    return Err(bad_input(
                        "that partition would cut no link; leave some nodes out of the group",
                    ));
                }
                Ok(Fault::Partition(groups))
            }
            FaultCommand::Heal => Ok(Fault::Heal),
        }
    }

    pub(super) fn begin(self, lab: &mut dyn Backend) -> Result<Finish> {
        let done = lab.apply(&self.resolve(lab.topology())?)?;
        Ok(Box::new(move |_, out| {
            out.print(&json!({"ok": true, "done": done.lines().collect::<Vec<_>>()}), &done)
        }))
    }
}
