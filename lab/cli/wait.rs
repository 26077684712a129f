//! `wait`.

use clap::Args;

use crate::base::input::scalar::Span;
use crate::ops::wait;

/// Wait until a majority answers a leader, running acceptors vote, and learners have caught up
#[derive(Clone, Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab restart learner1 --wipe && paxlab wait\n  paxlab wait --leader coordinator2 --timeout 1s"
)]
pub(crate) struct Wait {
    /// Wait for this coordinator to be the leader
    #[arg(long, value_name = "NODE")]
    leader: Option<String>,
    /// How long to wait before exiting 3
    #[arg(long, value_name = "DURATION", default_value_t = Span(wait::Wait::default().timeout))]
    timeout: Span,
}

impl From<Wait> for wait::Wait {
    fn from(Wait { leader, timeout }: Wait) -> wait::Wait {
        wait::Wait { leader, timeout: timeout.0 }
    }
}
