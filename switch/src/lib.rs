//! The software switch of paxlab: a pipeline that handles each packet as the paper's listings do,
//! and an agent, the switch's CPU, that elects, repairs and trims.
//!
//! This crate is a part of paxlab's implementation and has no API of its own: build services on
//! `paxlab-hosts`.

#[doc(hidden)]
pub mod internal {
    pub use crate::inspect::{Contents, SlotContents, inspect};
    pub use crate::process::{reserve_registers, run};
    pub use crate::registers::Registers;
    pub use crate::switch::Switch;
}

mod agent;
mod counters;
mod inspect;
mod kernel;
mod memory;
mod pipeline;
mod process;
mod registers;
mod switch;
#[cfg(test)]
mod tests;
