//! `log`, `history` and `check`: the commands that read what a run recorded.

use std::path::PathBuf;

use clap::Args;

/// Print the executed requests in order, also after the lab is down
#[derive(Clone, Debug, Args)]
#[command(after_help = "Examples:\n  paxlab log\n  paxlab log learner2 --follow --json")]
pub(crate) struct Log {
    /// Whose log [default: the longest]
    pub(super) learner: Option<String>,
    /// Keep printing until the lab is down
    #[arg(long, short)]
    pub(super) follow: bool,
}

/// Print every operation that a proposer was asked for, and how it ended
#[derive(Clone, Debug, Args)]
#[command(after_help = "Example:\n  paxlab history --json > history.jsonl")]
pub(crate) struct History {}

/// Check a run's logs and histories, also after the lab is down, and exit 1 on a violation
#[derive(Clone, Debug, Args)]
#[command(after_help = "Examples:\n  paxlab check\n  paxlab check --json path/to/run-folder")]
pub(crate) struct Check {
    /// A run folder, or a folder of configs with the nodes' records gathered in it [default: the lab's]
    pub(super) run_dir: Option<PathBuf>,
}
