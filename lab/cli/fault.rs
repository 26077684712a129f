//! The commands that inject and remove faults.

use clap::{Args, Subcommand, ValueEnum};

use crate::base::error::{Result, bad_input};
use crate::fault::{Fault, LinkChange, NodeFault, Wipe};
use crate::topology::Impairment;

#[derive(Clone, Debug, Args)]
pub(crate) struct Nodes {
    /// The nodes to act on; `leader` is whoever leads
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
    #[command(after_help = "Examples:\n  paxlab kill acceptor2\n  paxlab kill leader")]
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
    /// End nodes, and lose their registers and whatever they had not synced
    #[command(after_help = "Example:\n  paxlab power-cut acceptor1 acceptor2 learner1")]
    PowerCut(Nodes),
    /// Start the lab again from its logs, after a majority of acceptors lost their registers
    #[command(after_help = "Example:\n  paxlab recover")]
    Recover {
        /// Do nothing, and exit 0, if a majority is intact
        #[arg(long)]
        if_needed: bool,
    },
    /// Freeze nodes
    #[command(after_help = "Example:\n  paxlab pause coordinator1")]
    Pause(Nodes),
    /// Thaw paused nodes
    #[command(after_help = "Example:\n  paxlab resume coordinator1")]
    Resume(Nodes),
    /// Take a link down or up, or replace its impairments
    #[command(
        after_help = "Examples:\n  paxlab link coordinator acceptor1 down\n  paxlab link acceptor1 learner1 --loss 10% --delay 5ms --one-way\n  paxlab link leader all --drop heartbeat --count 10"
    )]
    Link {
        /// One end; `leader` is whoever leads
        a: String,
        /// The other end, or `all` for every link of A
        b: String,
        /// Cut the link, or restore it
        #[arg(conflicts_with = "Impairment")]
        state: Option<LinkState>,
        #[command(flatten)]
        impairment: Impairment,
        /// Only the direction from A to B
        #[arg(long)]
        one_way: bool,
        /// With down: the interfaces lose their carrier too
        #[arg(long, conflicts_with = "one_way")]
        carrier: bool,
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
    Heal {
        /// Leave the impairments that the topology file declares in force
        #[arg(long)]
        keep_declared: bool,
    },
}

impl FaultCommand {
    pub(super) fn fault(self) -> Result<Fault<String>> {
        let on = |action: NodeFault, Nodes { nodes }: Nodes| Fault::Nodes(action, nodes);
        Ok(match self {
            FaultCommand::Kill(nodes) => on(NodeFault::Kill, nodes),
            FaultCommand::PowerCut(nodes) => on(NodeFault::PowerCut, nodes),
            FaultCommand::Recover { if_needed } => Fault::Recover { if_needed },
            FaultCommand::Pause(nodes) => on(NodeFault::Pause, nodes),
            FaultCommand::Resume(nodes) => on(NodeFault::Resume, nodes),
            FaultCommand::Restart { nodes, if_survivable: true, .. } => {
                on(NodeFault::Restart(Wipe::IfSurvivable), nodes)
            }
            FaultCommand::Restart { nodes, wipe, .. } => {
                on(NodeFault::Restart(if wipe { Wipe::Yes } else { Wipe::No }), nodes)
            }
            FaultCommand::Link { a, b, state, impairment, one_way, carrier } => {
                let change = match state {
                    Some(LinkState::Down) if carrier => LinkChange::NoCarrier,
                    _ if carrier => {
                        return Err(bad_input(
                            "--carrier goes with down; up and heal bring the carrier back",
                        ));
                    }
                    Some(LinkState::Down) => LinkChange::Down,
                    Some(LinkState::Up) => LinkChange::Up,
                    None if impairment == Impairment::default() => {
                        return Err(bad_input(
                            "say what to do with the link: down, up, or an impairment such as --loss 10%",
                        ));
                    }
                    None => LinkChange::Impair(impairment),
                };
                Fault::Link { from: Some(a), to: Some(b), one_way, change }
            }
            FaultCommand::Partition { groups } => {
                let names =
                    |group: &String| group.split(',').map(|name| name.trim().into()).collect();
                Fault::Partition(groups.iter().map(names).collect())
            }
            FaultCommand::Heal { keep_declared } => Fault::Heal { keep_declared },
        })
    }
}
