//! The switch's CPU: everything that takes a timer or a memory of other nodes.

pub(crate) mod acceptor;
pub(crate) mod backlog;
pub(crate) mod campaign;
pub(crate) mod coordinator;
mod election;
mod leader;
pub(crate) mod repair;
mod trim;

use paxlab_wire::internal::{Config, Endpoint, Message, NodeId, Outbox, Part, Time};

use crate::registers::Registers;

/// What an agent works with during one call.
pub(crate) struct Context<'a> {
    pub(crate) now: Time,
    pub(crate) config: &'a Config,
    pub(crate) registers: &'a Registers,
    pub(crate) endpoint: &'a Endpoint,
    pub(crate) out: &'a mut Outbox,
}

impl Context<'_> {
    fn send(&mut self, to: NodeId, part: Part, message: &Message<'_>) {
        self.endpoint.send(to, part, message, self.out);
    }

    /// Whether something last heard at `then` still counts as alive.
    fn is_recent(&self, then: Time) -> bool {
        self.now.since(then) < self.config.params.election_timeout
    }
}
