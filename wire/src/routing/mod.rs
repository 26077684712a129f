//! Link-state routing. Neighbours exchange hellos, a link that falls silent is flooded as down, and
//! each node takes the shortest path that is left.
//!
//! Only unicast routes change. Multicast trees stay as planned, so they cannot loop, and a sender
//! addresses a copy to each receiver whose branch has failed.

pub(crate) mod graph;
mod neighbour;
pub(crate) mod router;

/// Node ids are below this. A switch's registers have a route for each.
pub const NODE_LIMIT: usize = 512;
