//! What a fault means. The controller and the simulator both go by this.

mod link;
mod node;

use paxlab_wire::internal::NodeId;
use serde::{Deserialize, Serialize};

use crate::topology::Impairment;
pub(crate) use link::{FaultStatus, LinkFault, LinkFaults, cut_links};
pub(crate) use node::{NodeFault, State, Wipe};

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
