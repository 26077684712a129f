//! A replica of Speculative Paxos: a coordinator, an acceptor and a learner in one machine, with a
//! second copy of the state. That runs each of the acceptor's fast votes at once.

use std::collections::BTreeSet;
use std::error::Error;

use paxlab_wire::internal::{
    Batch, Datagram, Instance, Kind, Machine, Message, NodeId, Outbox, PAXOS_PORT, Part, Port,
    Prefix, Reply, Status, Time, canonical,
};

use super::Learner;
use super::fast::Fast;
use super::speculation::{Entry, Speculation};
use crate::app::StateMachine;
use crate::learner::executor::Executor;
use crate::learner::replies::reply_room;
use crate::records::log::log_name;
use crate::records::speculative::{Speculated, Speculative};

/// The most that the record of speculative entries grows by before it is cut down.
const MOST_GROWTH: u64 = 1 << 20;
/// Replicas compare their logs so often in the time that a learner waits before it asks for repair.
const SYNCS_A_RETRY: u32 = 5;

/// A replica's protocol logic.
pub struct Replica {
    switch: Box<dyn Machine>,
    fast: Fast,
    /// The learner's frames, which it takes back if it cannot write its log.
    held: Outbox,
    speculation: Speculation,
    executor: Executor,
    record: Speculative,
    /// The entries that have had a tentative answer, and need no other once they are committed.
    answered: BTreeSet<Instance>,
    /// What the peers were last told, and when they may be told more.
    synced: Prefix,
    sync_at: Time,
    has_news: bool,
    mismatch: Instance,
    /// Why it answers only what is committed.
    trouble: Option<String>,
}

impl Replica {
    /// `machine` is of the learner's kind, in any state.
    pub fn new(
        switch: Box<dyn Machine>,
        learner: Learner,
        machine: Box<dyn StateMachine>,
    ) -> Replica {
        let config = &learner.config;
        let share =
            config.params.records.keep.map(|keep| keep / 16 / config.members.learners.len() as u64);
        let growth = share.unwrap_or(MOST_GROWTH).min(MOST_GROWTH);
        Replica {
            switch,
            held: Outbox::default(),
            speculation: Speculation::new(learner.store.last()),
            executor: Executor::new(machine, reply_room(config) - 2),
            record: Speculative::new(learner.store.folder.clone(), &log_name(&config.name), growth),
            answered: BTreeSet::new(),
            synced: Prefix::default(),
            sync_at: Time(0),
            has_news: false,
            mismatch: Instance(0),
            trouble: None,
            fast: Fast::new(learner),
        }
    }

    fn vote(&mut self, port: Port, datagram: &Datagram<'_>) {
        let learner = &mut self.fast.learner;
        let own = (port == Port::INNER).then(|| learner.read_vote(port, datagram)).flatten();
        let Some(vote) = own.filter(|vote| vote.round.is_fast()) else {
            return self.fast.vote(port, datagram);
        };
        if learner.awaits(vote.instance) {
            let value = canonical(vote.value, learner.config.params.layout.value_bytes);
            self.speculation.vote(vote.instance, vote.round, value);
        }
        self.fast.note_level(vote.voter, vote.instance);
    }

    fn control(&mut self, now: Time, port: Port, datagram: &Datagram<'_>) {
        let learner = &mut self.fast.learner;
        match learner.open(now, port, datagram, &mut self.held) {
            Some((from, Message::Sync { round, speculated, committed })) => {
                self.speculation.sync(from, round, speculated, committed);
                self.fast.note_level(from, speculated.instance);
            }
            // The leader is a learner too, so only the port tells a repair from a copy.
            Some((from, Message::Decision { instance, value })) => {
                let copied = datagram.source_port == Part::Learner as u16;
                learner.decide(now, from, instance, value, copied);
            }
            Some((from, message)) => self.fast.control(now, from, message, &mut self.held),
            None => {}
        }
    }

    /// Gives the learner what a superquorum has, and the speculative log what the learner has.
    fn commit(&mut self) {
        let (learner, speculation) = (&mut self.fast.learner, &mut self.speculation);
        let me = learner.config.id;
        for Entry { prefix, value } in speculation.agreed(learner.config.quorums().fast) {
            self.fast.decisions.fast += u64::from(!learner.ballots.is_decided(prefix.instance));
            let is_answered = self.answered.contains(&prefix.instance);
            learner.ballots.decide(prefix.instance, value, me, is_answered);
        }
        while let Some(value) = learner.ballots.chosen(speculation.committed.instance.next()) {
            speculation.commit(value);
        }
        self.answered = self.answered.split_off(&speculation.committed.instance.next());
        if let Some(instance) = speculation.mismatch() {
            let is_new = self.mismatch <= speculation.committed.instance;
            self.fast.decisions.collisions += u64::from(is_new);
            self.mismatch = self.mismatch.max(instance);
            self.fast.note_collision(instance);
        }
    }

    /// Runs and answers the votes that follow its log.
    fn speculate(&mut self) -> Result<(), Box<dyn Error>> {
        let Learner { config, endpoint, store, executor: committed, .. } = &self.fast.learner;
        if self.speculation.is_stale {
            self.executor.copy(committed)?;
            self.speculation.is_stale = false;
        }
        self.record.prepare(store.flushed)?;
        let round = self.speculation.round;
        let room = reply_room(config) + Reply::OVERHEAD - Reply::TENTATIVE_OVERHEAD;
        while let Some(Entry { prefix: Prefix { instance, hash }, value }) =
            self.speculation.advance()
        {
            let (instance, batch) = (*instance, Batch::parse(value));
            let outcome = batch.and_then(|batch| self.executor.execute(instance, &batch));
            let ran = outcome.is_some_and(|outcome| outcome.instance == instance);
            self.record.push(&Speculated { instance, round, ran, value });
            self.has_news = true;
            self.answered.remove(&instance);
            // A repeat shows that tentative answers were not enough, and a long answer takes
            // several frames. Both wait for the commit.
            let fits =
                outcome.filter(|it| ran && it.withheld.is_empty() && it.responses.len() <= room);
            if let (Some(Batch { client, first, .. }), Some(outcome)) = (batch, fits) {
                let reply =
                    Reply { client, first, instance, index: 0, responses: &outcome.responses };
                let tentative = Message::Tentative { round, hash: *hash, reply };
                endpoint.send(client.node(), Part::Proposer, &tentative, &mut self.held);
                self.answered.insert(instance);
            }
        }
        Ok(self.record.flush()?)
    }

    /// Tells the peers of its log, now and then. Returns when that is next due.
    fn sync(&mut self, now: Time, out: &mut Outbox) -> Time {
        let Learner { config, endpoint, .. } = &self.fast.learner;
        let Speculation { round, committed, .. } = self.speculation;
        let (speculated, params) = (self.speculation.tip(), &config.params);
        if !self.has_news {
            return Time::NEVER;
        }
        if now < self.sync_at && speculated.instance < self.synced.instance.plus(params.trim_step())
        {
            return self.sync_at;
        }
        let peers = config.members.learners.iter().filter(|peer| **peer != config.id);
        let sync = Message::Sync { round, speculated, committed };
        peers.for_each(|peer: &NodeId| endpoint.send(*peer, Part::Learner, &sync, out));
        (self.synced, self.sync_at) = (speculated, now + params.retry() / SYNCS_A_RETRY);
        self.has_news = false;
        Time::NEVER
    }

    fn poll_learner(&mut self, now: Time, out: &mut Outbox) -> Time {
        self.commit();
        let deadline = self.fast.poll(now, &mut self.held);
        out.append(&mut self.held);
        let Learner { store, blocked, failure, .. } = &self.fast.learner;
        if *blocked || failure.is_some() {
            return deadline;
        }
        if store.last() != self.speculation.committed.instance {
            self.speculation.skip_to(store.last());
        }
        if self.speculation.has_next() {
            let failed = self.speculate().err();
            self.trouble = failed.map(|why| format!("answers only what is committed: {why}"));
            if self.trouble.is_some() {
                // The check could not tell that such an answer was right.
                self.held.clear();
                self.answered.clear();
                self.speculation.roll_back();
            }
            out.append(&mut self.held);
        }
        // Alone, it is its own superquorum.
        let is_agreed = self.speculation.agreed(self.fast.learner.config.quorums().fast).next();
        deadline.min(if is_agreed.is_some() { now } else { Time::NEVER }).min(self.sync(now, out))
    }

    /// Delivers what its two halves sent to each other. Returns whether there was anything.
    fn loop_back(&mut self, now: Time, out: &mut Outbox) -> bool {
        let mut any = false;
        while let Some(frame) = out.take(Port::INNER) {
            self.handle_frame(now, Port::INNER, &frame, out);
            any = true;
        }
        any
    }
}

impl Machine for Replica {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let datagram = self.fast.learner.listen(frame);
        // The votes of a repair are for the leader.
        let is_vote = |it: &Datagram<'_>| {
            let parsed = self
                .fast
                .learner
                .config
                .params
                .layout
                .parse(it.payload)
                .filter(|_| it.port == PAXOS_PORT);
            parsed.is_some_and(|(header, _)| header.kind == Kind::Vote && !header.round.is_repair())
        };
        match datagram {
            Some(datagram) if is_vote(&datagram) => return self.vote(port, &datagram),
            // Hellos are for both halves.
            Some(datagram) if datagram.port != PAXOS_PORT => self.control(now, port, &datagram),
            _ => {}
        }
        self.switch.handle_frame(now, port, frame, out);
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        loop {
            self.loop_back(now, out);
            let deadline = self.poll_learner(now, out).min(self.switch.poll(now, out));
            if !self.loop_back(now, out) {
                return deadline;
            }
        }
    }

    fn status(&self) -> Status {
        let mut learner = self.fast.status();
        // That name is the leader's here.
        learner.counters.remove("repaired");
        learner.counters.insert("rollbacks".into(), self.speculation.rollbacks);
        learner
            .and(self.switch.status())
            .and(Status { note: self.trouble.clone(), ..Status::default() })
    }
}
