//! Replicate a service with Paxos in the network.
//!
//! A *learner* runs your [`StateMachine`] on each decided request, in the same order as every
//! other learner. A [`Proposer`] submits requests and waits for their responses. Both start from
//! the config file that a lab passes in a node's `command`, as `{config}`.
//!
//! ```no_run
//! use paxlab_hosts::{StateMachine, run_learner};
//!
//! struct Total(usize);
//!
//! impl StateMachine for Total {
//!     fn apply(&mut self, request: &[u8], response: &mut Vec<u8>) {
//!         self.0 += request.len();
//!         response.extend(self.0.to_string().bytes());
//!     }
//! }
//!
//! let config = std::env::args().nth(1).expect("the path of a config");
//! let Err(error) = run_learner(config, Total(0));
//! eprintln!("{error}");
//! ```

pub use app::StateMachine;
pub use client::Proposer;
pub use error::{StartError, SubmitError};
pub use learner::process::run_learner;
pub use proposer::Response;

/// For paxlab itself. Nothing here is stable.
#[doc(hidden)]
pub mod internal {
    pub use crate::app::{Echo, KvOp, built_in};
    pub use crate::client::{Answer, Order, ProposerAsk, start_proposer};
    pub use crate::learner::Learner;
    pub use crate::learner::process::{open_learner, serve_learner};
    pub use crate::learner::protocols::replica::Replica;
    pub use crate::learner::store::OpenError;
    pub use crate::proposer::service::Service;
    pub use crate::proposer::workload::{Generator, LoadSpec, LoadStats, Workload};
    pub use crate::records::budget::Budget;
    pub use crate::records::chain::{Chain, EVIDENCE, segment_of};
    pub use crate::records::conflict::{Conflict, Witness, conflicts_path};
    pub use crate::records::gauge::Gauge;
    pub use crate::records::history::{Event, HISTORY, history_name, history_of};
    pub use crate::records::log::{Entry, LOG, Line, log_name};
    pub use crate::records::medium::{Access, Disk, Folder, Medium};
    pub use crate::records::memory::MemoryFolder;
    pub use crate::records::snapshot::{Head, Point, Snapshot};
    pub use crate::records::speculative::{Speculated, Speculative};
    pub use crate::records::whole::Whole;
    pub use crate::records::{Format, Reader, RecordError, Writer};
}

mod app;
mod client;
mod error;
mod learner;
mod proposer;
mod records;
mod rto;
