//! The switch's CPU: everything that takes a timer or a memory of other nodes.

pub(crate) mod acceptor;
pub(crate) mod campaign;
pub(crate) mod coordinator;
mod leader;
pub(crate) mod repair;
mod trim;

use paxlab_wire::internal::{Config, Message, NodeId, Outbox, Part, Post, Time};

use crate::registers::Registers;

/// What an agent works with during one call.
pub(crate) struct Context<'a> {
    pub(crate) now: Time,
    pub(crate) config: &'a Config,
    pub(crate) registers: &'a Registers,
    pub(crate) post: &'a mut Post,
    pub(crate) out: &'a mut Outbox,
}

impl Context<'_> {
    fn ask(&mut self, to: NodeId, part: Part, message: &Message<'_>) {
        self.post.ask(self.now, (to, part), message, self.out);
    }

    fn tell(&mut self, to: NodeId, part: Part, message: &Message<'_>) {
        self.post.tell(self.now, (to, part), message, self.out);
    }

    /// Whether something last heard at `then` still counts as alive.
    fn is_recent(&self, then: Time) -> bool {
        self.now.since(then) < self.config.params.election_timeout
    }
}
