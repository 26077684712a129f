//! `registers`.

use clap::Args;

use crate::ops::registers;

/// Show a switch's promise, marks and slots, or a P4 program's registers, also while it is paused or killed
#[derive(Clone, Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab registers acceptor1\n  paxlab registers acceptor1 --instance 3 --json\n  paxlab registers acceptor1 vrnds"
)]
pub(crate) struct Registers {
    /// A coordinator or an acceptor
    node: String,
    /// Only this register array of a P4 program
    name: Option<String>,
    /// Only this instance's slot [default: the newest]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    instance: Option<u64>,
}

impl From<Registers> for registers::Registers {
    fn from(Registers { node, name, instance }: Registers) -> registers::Registers {
        registers::Registers { node, name, instance }
    }
}
