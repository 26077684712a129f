//! A lab for Paxos that runs inside network switches.

pub use ops::submit::Response;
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
mod ops;
mod real;
mod record;
mod render;
mod scenario;
mod sim;
mod topology;
