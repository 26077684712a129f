//! `kv`.

use clap::{Args, Subcommand};

use super::submit::Sending;
use crate::ops::kv::{self, KvAction};

/// Use the replicated store of a lab with `app: kv`
#[derive(Clone, Debug, Args)]
#[command(
    after_help = "Example:\n  paxlab up kv\n  paxlab kv put colour red\n  paxlab kv cas colour red blue\n  paxlab kv get colour"
)]
pub(crate) struct Kv {
    #[command(subcommand)]
    operation: Operation,
    #[command(flatten)]
    sending: Sending,
}

#[derive(Clone, Debug, Subcommand)]
enum Operation {
    /// Set a key
    #[command(allow_negative_numbers = true, after_help = "Example:\n  paxlab kv put colour red")]
    Put { key: String, value: String },
    /// Print a key's value, or None
    #[command(allow_negative_numbers = true, after_help = "Example:\n  paxlab kv get colour")]
    Get { key: String },
    /// Set a key to NEW if it holds OLD, and exit 1 if it does not
    #[command(
        allow_negative_numbers = true,
        after_help = "Example:\n  paxlab kv cas colour red blue"
    )]
    Cas { key: String, old: String, new: String },
}

impl From<Kv> for kv::Kv {
    fn from(Kv { operation, sending }: Kv) -> kv::Kv {
        let action = match operation {
            Operation::Put { key, value } => KvAction::Put { key, value },
            Operation::Get { key } => KvAction::Get { key },
            Operation::Cas { key, old, new } => KvAction::Cas { key, old, new },
        };
        kv::Kv { action, sending: sending.into() }
    }
}
