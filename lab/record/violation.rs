//! One thing that a check found.

use serde::{Deserialize, Serialize};

/// What went wrong.
// A checkpoint holds a kind by its position, so new ones go last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ViolationKind {
    /// Two logs differ at an instance, in its value or in whether it ran.
    Disagreement,
    /// Two learners gave different responses to the same requests, or saved different states.
    DivergentState,
    /// A log skips or repeats an instance.
    OutOfOrder,
    /// A request ran that no history holds.
    NeverSubmitted,
    /// A request ran in two instances.
    RanTwice,
    /// An acknowledged request is in no log that is left.
    Lost,
    /// A proposer was told another instance than the one in the log.
    WrongInstance,
    /// A request was acknowledged before another began, yet ran after it.
    RealTimeOrder,
    /// A response differs from the one that the log's order gives.
    WrongResponse,
    /// A node ended by itself.
    Crash,
    /// A log or history cannot be read.
    DamagedRecord,
    /// A log or history is gone.
    MissingRecord,
    /// Two values were chosen for one instance, or one was logged that was not chosen.
    BadChoice,
    /// The lab never got as far as deciding, so there is nothing to check.
    NeverUp,
}

impl ViolationKind {
    /// Its name in `paxlab check`, such as `divergent_state`.
    pub fn name(self) -> &'static str {
        match self {
            ViolationKind::Disagreement => "disagreement",
            ViolationKind::DivergentState => "divergent_state",
            ViolationKind::OutOfOrder => "out_of_order",
            ViolationKind::NeverSubmitted => "never_submitted",
            ViolationKind::RanTwice => "ran_twice",
            ViolationKind::Lost => "lost",
            ViolationKind::WrongInstance => "wrong_instance",
            ViolationKind::RealTimeOrder => "real_time_order",
            ViolationKind::WrongResponse => "wrong_response",
            ViolationKind::Crash => "crash",
            ViolationKind::DamagedRecord => "damaged_record",
            ViolationKind::MissingRecord => "missing_record",
            ViolationKind::BadChoice => "bad_choice",
            ViolationKind::NeverUp => "never_up",
        }
    }
}

/// A breach of what Paxos promises, or a reason why that could not be checked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Violation {
    /// What went wrong.
    pub kind: ViolationKind,
    /// The same for people. Its wording may change.
    pub message: String,
    /// Where in the log, if at any one place.
    pub instance: Option<u64>,
    /// The nodes whose records show it.
    pub nodes: Vec<String>,
    /// The records that conflict, as text.
    pub values: Vec<String>,
}

impl Violation {
    /// One that the logs and histories themselves cannot show.
    pub(crate) fn outside(kind: ViolationKind, node: Option<String>, message: String) -> Violation {
        Violation {
            kind,
            message,
            instance: None,
            nodes: node.into_iter().collect(),
            values: Vec::new(),
        }
    }
}
