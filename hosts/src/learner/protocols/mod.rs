//! The learners of the protocols beside the classic one. Each holds a classic learner, and leaves
//! it the log, the answers, and the filling of gaps.

mod disk;
#[cfg(test)]
mod exhaustive;
mod fast;
mod netpaxos;
pub(crate) mod replica;
mod speculation;

use paxlab_wire::internal::{Instance, Machine, Protocol, Status};

use super::Learner;

impl Learner {
    /// The machine to run. A speculative lab's learner is a part of a [`replica::Replica`] instead.
    pub fn for_its_protocol(self) -> Box<dyn Machine> {
        match self.config.params.protocol {
            Protocol::Classic | Protocol::Speculative => Box::new(self),
            Protocol::Fast => Box::new(fast::Fast::new(self)),
            Protocol::Netpaxos => Box::new(netpaxos::NetPaxos::new(self)),
            Protocol::Disk => Box::new(disk::Disk(self)),
        }
    }
}

/// How the instances of this start were decided.
struct Decisions {
    /// The end of the log at the start.
    before: Instance,
    fast: u64,
    collisions: u64,
}

impl Decisions {
    fn new(learner: &Learner) -> Decisions {
        Decisions { before: learner.store.last(), fast: 0, collisions: 0 }
    }

    fn added_to(&self, learner: &Learner) -> Status {
        let all = learner.store.last().0 - self.before.0;
        learner.status().and(Status::counting([
            ("fast_decisions", self.fast),
            ("slow_decisions", all.saturating_sub(self.fast)),
            ("collisions", self.collisions),
            ("rollbacks", 0),
        ]))
    }
}
