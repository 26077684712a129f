//! Runs P4 programs, as p4c compiles them for bmv2's `simple_switch`. It knows nothing of Paxos,
//! and does no I/O.
//!
//! This crate is a part of paxlab's implementation and has no API of its own.
//!
//! Every name is resolved when a program is loaded. A packet then costs no allocation, unless the
//! program computes with more than 127 bits. No program, entry or packet can panic or hang it.

#[doc(hidden)]
pub mod internal {
    pub use crate::control::stf::{Mismatch, Tally, run_stf};
    pub use crate::error::{Refusal, Source};
    pub use crate::memory::{Array, Memory};
    pub use crate::program::{Header, Program, find_name};
    pub use crate::run::{Faults, Step};
    pub use crate::switch::Switch;
}

mod bits;
mod control;
mod error;
mod hash;
mod load;
mod memory;
mod meter;
mod number;
mod program;
mod run;
mod switch;
mod table;
