//! A learner of NetPaxos. Nothing that it gets bears an instance: the next frame from each switch
//! is that switch's vote for the next one.
//!
//! What it logs follows from the sequence on each interface, and not from their timing. So learners
//! agree if they get the same sequences, and only then.

use std::collections::{HashMap, VecDeque};

use paxlab_wire::internal::{
    Datagram, Machine, NodeId, Outbox, PAXOS_PORT, Port, Status, Time, Voters, canonical, noop,
};

use super::{Decisions, Learner};

/// One switch's frames that have no instance yet.
#[derive(Default)]
struct Arrivals {
    waiting: VecDeque<Vec<u8>>,
    /// The instances that were decided before its frames for them came.
    owed: usize,
    /// Once a frame has found no room, the later ones would get wrong numbers.
    has_overflowed: bool,
}

pub(super) struct NetPaxos {
    learner: Learner,
    decisions: Decisions,
    switches: Vec<Arrivals>,
    /// After a collision: the search for the place where all switches are in step again.
    search: Option<Search>,
}

#[derive(Default)]
struct Search {
    /// How many of each switch's frames have been looked at, and which switches had each value.
    depth: usize,
    seen: HashMap<Vec<u8>, Voters>,
}

impl NetPaxos {
    pub(super) fn new(learner: Learner) -> NetPaxos {
        let switches =
            learner.config.members.each_acceptor().map(|_| Arrivals::default()).collect();
        let decisions = Decisions::new(&learner);
        NetPaxos { learner, decisions, switches, search: None }
    }

    /// Drops what lies before the first value that all switches have. Returns whether there is one.
    fn realign(&mut self) -> bool {
        let (Some(search), all) = (&mut self.search, self.switches.len()) else { return true };
        while self.switches.iter().all(|switch| switch.waiting.len() > search.depth) {
            let mut common = None;
            for (at, switch) in self.switches.iter().enumerate() {
                let value = &switch.waiting[search.depth];
                if search.seen.entry(value.clone()).or_default().add(NodeId::from_index(at)) == all
                {
                    common.get_or_insert(value.clone());
                }
            }
            search.depth += 1;
            if let Some(common) = common {
                for switch in &mut self.switches {
                    while switch.waiting.pop_front_if(|value| *value != common).is_some() {}
                }
                self.search = None;
                return true;
            }
        }
        false
    }

    /// The value of the next instance: one that a fast quorum has next, or after a collision none.
    fn next_value(&mut self) -> Option<Vec<u8>> {
        let config = &self.learner.config;
        let heads = Vec::from_iter(self.switches.iter().filter_map(|it| it.waiting.front()));
        let support = |value: &Vec<u8>| heads.iter().filter(|head| **head == value).count();
        if let Some(value) = heads.iter().find(|value| support(value) >= config.quorums().fast) {
            let value = value.to_vec();
            for switch in &mut self.switches {
                switch.owed += usize::from(switch.waiting.pop_front().is_none());
            }
            self.decisions.fast += 1;
            return Some(value);
        }
        (heads.len() == self.switches.len()).then(|| {
            self.decisions.collisions += 1;
            self.search = Some(Search::default());
            noop(config.params.layout.value_bytes).into()
        })
    }
}

impl Machine for NetPaxos {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let Some(datagram) = Datagram::parse(frame).filter(|it| it.port == PAXOS_PORT) else {
            return self.learner.handle_frame(now, port, frame, out);
        };
        let Learner { config, counters, catch_up, .. } = &mut self.learner;
        let layout = config.params.layout;
        let switch =
            config.ports.get(port.index()).and_then(|it| self.switches.get_mut(it.peer.index()));
        let (Some(switch), Some((_, value))) = (switch, layout.parse(datagram.payload)) else {
            counters.malformed += 1;
            return;
        };
        counters.votes += 1;
        switch.has_overflowed |= switch.waiting.len() as u64 >= catch_up.reach;
        match switch.owed {
            _ if switch.has_overflowed => counters.too_far_ahead += 1,
            0 => switch.waiting.push_back(canonical(value, layout.value_bytes).into()),
            _ => switch.owed -= 1,
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        let (me, last) =
            (self.learner.config.id, self.learner.config.params.layout.last_instance());
        let mut instance = self.learner.ballots.last().unwrap_or(self.learner.store.last());
        while instance < last
            && !self.learner.blocked
            && self.realign()
            && let Some(value) = self.next_value()
        {
            instance = instance.next();
            self.learner.ballots.decide(instance, &value, me, false);
        }
        self.learner.poll(now, out)
    }

    fn status(&self) -> Status {
        let (layout, log) = (self.learner.config.params.layout, self.learner.store.last());
        let note = if log >= layout.last_instance() {
            Some(format!("out of instances: instance_bits {} ends at {log}", layout.instance_bits))
        } else {
            self.switches.iter().any(|switch| switch.has_overflowed).then(|| {
                "has lost count of a switch that was too far ahead of the others; start a new lab".into()
            })
        };
        self.decisions.added_to(&self.learner).and(Status { note, ..Status::default() })
    }
}
