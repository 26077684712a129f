//! Faults of nodes, and the states that they lead to.

use std::fmt;

use paxlab_wire::internal::Instance;
use serde::{Deserialize, Serialize};

use crate::base::error::{Result, bad_input};
use crate::topology::{Node, Role};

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
    PowerCut,
    Restart(Wipe),
    Pause,
    Resume,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    Running,
    Paused,
    Killed,
    Crashed,
    /// Of a lab with no controller: it does not answer here, and may run somewhere else.
    Elsewhere,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// Whether a recovery starts `node` afresh. A proposer holds nothing that could undo it.
pub(crate) fn restarts_in_recovery(node: &Node, state: State) -> bool {
    let is_dead = matches!(state, State::Killed | State::Crashed);
    node.has_pipeline() || node.is(Role::Learner) || (node.has_process() && is_dead)
}

/// What a recovery did, for people.
pub(crate) fn recovered(after: Instance) -> String {
    format!(
        "recovered: the longest log ends at instance {after}, and the acceptors go on from there"
    )
}

impl NodeFault {
    /// The state that it leaves a node in.
    pub(crate) fn result(self) -> State {
        match self {
            NodeFault::Kill | NodeFault::PowerCut => State::Killed,
            NodeFault::Pause => State::Paused,
            NodeFault::Restart(_) | NodeFault::Resume => State::Running,
        }
    }

    /// That state, or why it cannot be applied to a node in this one.
    pub(crate) fn after(self, name: &str, state: State) -> Result<State> {
        match (self, state) {
            (NodeFault::Restart(_) | NodeFault::PowerCut, _)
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
            NodeFault::PowerCut => format!("cut the power of {name}"),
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
