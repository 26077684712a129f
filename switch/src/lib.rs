//! The software switch of paxlab: a pipeline that handles each packet as the paper's listings do,
//! and an agent, the switch's CPU, that elects, repairs and trims.
//!
//! This crate is a part of paxlab's implementation and has no API of its own: build services on
//! `paxlab-hosts`.

#[doc(hidden)]
pub mod internal {
    pub use crate::inspect::{Contents, SlotContents, inspect};
    pub use crate::p4::embedded::{Embedded, Met};
    pub use crate::p4::image::{Image, SHIPPED_JSON, SHIPPED_SOURCES};
    pub use crate::p4::inspect::ArrayContents;
    pub use crate::p4::link::HEADER_LEN as AGENT_HEADER_LEN;
    pub use crate::process::{AskSwitch, reserve_registers, run, run_beside, run_within};
    pub use crate::protocols::start;
    pub use crate::registers::Registers;
    pub use crate::switch::Switch;
}

mod agent;
mod counters;
mod inspect;
mod kernel;
mod memory;
mod p4;
mod pipeline;
mod process;
mod protocols;
mod registers;
mod switch;
#[cfg(test)]
mod tests;
