//! What a fault means. The controller and the simulator both go by this.

mod link;
mod node;
mod resolve;

use paxlab_wire::internal::NodeId;
use serde::{Deserialize, Serialize};

use crate::topology::Impairment;
pub(crate) use link::{FaultStatus, LinkDrops, LinkFault, LinkFaults, cut_links};
pub(crate) use node::{NodeFault, State, Wipe, recovered, restarts_in_recovery};
pub(crate) use resolve::{ALL, LEADER};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum LinkChange {
    Down,
    /// Down, and the interfaces can tell.
    NoCarrier,
    Up,
    Impair(Impairment),
}

/// A fault on nodes that are known by id, or by name until it is resolved.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Fault<N = NodeId> {
    Nodes(NodeFault, Vec<N>),
    /// An end that is not given stands for every neighbour of the other.
    Link {
        from: Option<N>,
        to: Option<N>,
        one_way: bool,
        change: LinkChange,
    },
    Partition(Vec<Vec<N>>),
    Heal {
        keep_declared: bool,
    },
    /// Starts the lab again from its longest log, with blank switches and empty links.
    Recover {
        if_needed: bool,
    },
}
