//! Test a service on Paxos that runs inside network switches, from an ordinary `cargo test`.
//!
//! A [`Builder`] takes a topology and starts a [`Lab`]: [simulated](Builder::simulate), in virtual
//! time and fixed by one seed, or [real](Builder::up), in network namespaces. Both take the same
//! requests and faults, and the same check.
//!
//! ```
//! # fn main() -> paxlab::Result {
//! let mut lab = paxlab::Builder::new("failover")?.simulate(1)?;
//! lab.submit("before")?;
//!
//! lab.kill("coordinator1")?;
//! lab.partition(&["acceptor3"])?;
//! assert_eq!(lab.submit("after")?.value, b"after");
//! assert_eq!(lab.wait()?, "coordinator2");
//!
//! assert_eq!(lab.check()?.acknowledged(), 2);
//! # Ok(())
//! # }
//! ```
//!
//! # Your own service
//!
//! The simulator runs your [`StateMachine`] on every learner. [`Builder::chaos`] loads it with your
//! requests while it kills, wipes, pauses and cuts, and fails with a short schedule if the replicas
//! ever differ.
//!
//! ```
//! #[derive(Default)]
//! struct Counter(u64);
//!
//! impl paxlab::StateMachine for Counter {
//!     fn apply(&mut self, request: &[u8], response: &mut Vec<u8>) {
//!         self.0 += u64::from(request[0]);
//!         response.extend(self.0.to_be_bytes());
//!     }
//! }
//!
//! # fn main() -> paxlab::Result {
//! paxlab::Builder::new("failover")?
//!     .state_machine(Counter::default)
//!     .workload(|random| [random as u8])
//!     .chaos(0..10)?;
//! # Ok(())
//! # }
//! ```
//!
//! The same machine runs on real interfaces through the `paxlab-hosts` crate.

pub use api::{Builder, Error, ErrorKind, Impairment, Lab, Result, Verdict};
pub use ops::submit::Response;
pub use paxlab_hosts::StateMachine;
pub use record::violation::{Violation, ViolationKind};
pub use scenario::chaos::Totals;

/// For paxlab's own binary and benchmark. Nothing here is stable.
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::process::run;
    pub use crate::observe::chart::{Area, LogScale, label};
}

mod api;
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
mod ui;
