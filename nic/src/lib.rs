//! The I/O under paxlab's nodes: a packet socket, the loop that drives a state machine with it,
//! and the local socket on which a node answers the lab.
//!
//! This crate is a part of paxlab's implementation and has no API of its own: build services on
//! `paxlab-hosts`.

#[doc(hidden)]
pub mod internal {
    pub use crate::admin::{Ask, Connection, listen, serve, socket_name};
    pub use crate::driver::{Driver, Remote, now};
    pub use crate::inbox::Inbox;
    pub use crate::ring::{Burst, Ring, ring_capacity};
    pub use crate::socket::{PacketSocket, Traffic};
    pub use crate::start::{
        Failure, boots_file, clock_file, count_start, during, name_clock, parse_config, read_config,
    };
    pub use crate::waiter::Waiter;
}

mod admin;
mod bundle;
mod driver;
mod inbox;
mod interfaces;
mod offload;
mod ring;
mod socket;
mod start;
mod tunnels;
mod waiter;
