//! `registers`.

use clap::Args;

use crate::ops::registers;

/// Show a switch's promise, marks and slots, also while it is paused or killed
#[derive(Clone, Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab registers acceptor1\n  paxlab registers acceptor1 --instance 3 --json"
)]
pub(crate) struct Registers {
    /// A coordinator or an acceptor
    node: String,
    /// Only this instance's slot [default: the newest]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    instance: Option<u64>,
}

impl From<Registers> for registers::Registers {
    fn from(Registers { node, instance }: Registers) -> registers::Registers {
        registers::Registers { node, instance }
    }
}
