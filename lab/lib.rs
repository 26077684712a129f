//! A lab for Paxos that runs inside network switches.

pub use record::violation::{Violation, ViolationKind};

/// For paxlab's own binary and benchmark. Nothing here is stable.
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::process::main;
}

mod backend;
mod base;
mod cli;
mod fault;
mod observe;
mod real;
mod record;
mod scenario;
mod sim;
mod topology;
