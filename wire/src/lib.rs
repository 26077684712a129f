//! Bytes and numbers that paxlab's nodes share. Nothing here does I/O.
//!
//! This crate is a part of paxlab's implementation and has no API of its own: build services on
//! `paxlab-hosts`. The bytes are stable, and `docs/wire.md` in the repository describes them.
//!
//! No parser here panics, whatever its input.

#[doc(hidden)]
pub mod internal {
    pub use crate::batch::{
        BATCH_OVERHEAD, Batch, BatchBuilder, Items, canonical, noop, push_item,
    };
    pub use crate::config::{
        CONFIG_VERSION, Config, Members, Params, PortConfig, ProgramConfig, Retention, Tables,
        Tunnels, Way,
    };
    pub use crate::control::{Ballot, CONTROL_OVERHEAD, Envelope, Message, Prefix, Reply, Stamp};
    pub use crate::endpoint::{Endpoint, Received};
    pub use crate::frame::{
        Datagram, ETHERNET_LEN, GROUP, HEADERS_LEN, PAXOS_PORT, Part, Target, destination_ip,
        rewrite, seal, spend_hop,
    };
    pub use crate::ids::{ClientId, Instance, NodeId, Port, Round, Term, Voters};
    pub use crate::machine::{Machine, Outbox, Status};
    pub use crate::paxos::{Header, Kind, Layout};
    pub use crate::protocol::{Protocol, Quorums};
    pub use crate::routing::NODE_LIMIT;
    pub use crate::routing::graph::{Graph, LinkState, Network, Tree};
    pub use crate::routing::router::{Route, Router};
    pub use crate::time::Time;
}

mod batch;
mod config;
mod control;
mod endpoint;
mod frame;
mod ids;
mod machine;
mod paxos;
mod protocol;
mod routing;
mod time;
