//! A pipeline and its agents as one machine.

use paxlab_wire::internal::{
    Config, Instance, Machine, Outbox, Part, Port, Post, Round, Status, Term, Time,
};

use crate::agent::Context;
use crate::agent::acceptor::{self, Acceptor};
use crate::agent::coordinator::Coordinator;
use crate::counters::Counter;
use crate::pipeline::{Pipeline, Punt, coordinator};
use crate::registers::{Registers, Word};

/// A coordinator, an acceptor, both, or a plain switch.
pub struct Switch {
    pipeline: Pipeline,
    post: Post,
    acceptor: Option<Acceptor>,
    coordinator: Option<Coordinator>,
}

impl Switch {
    /// Starts on `registers`, blank or as an earlier run left them. `seed` is new for each start.
    pub fn new(config: &Config, registers: Registers, now: Time, seed: u64) -> Switch {
        let Config { id, params, members, .. } = config;
        let (accepts, coordinates) = (members.is_acceptor(*id), members.coordinators.contains(id));
        if accepts {
            acceptor::start(config, &registers);
        }
        if coordinates && !params.control {
            let next = Instance(registers.get(Word::Next).max(1));
            coordinator::open(&registers, Round(0), next, Instance(params.window));
        } else {
            coordinator::close(&registers);
        }
        registers.set(Word::Paused, 0);
        registers.set(Word::Used, 1);
        Switch {
            pipeline: Pipeline::new(config, registers),
            post: Post::new(config, Part::Agent),
            acceptor: (accepts && params.control).then(Acceptor::default),
            coordinator: (coordinates && params.control)
                .then(|| Coordinator::new(config, now, seed)),
        }
    }

    fn dispatch(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let Some(punt) = self.pipeline.process(port, frame, out) else { return };
        let Pipeline { config, registers, .. } = &self.pipeline;
        let cx = &mut Context { now, config, registers, post: &mut self.post, out };
        match (punt, &mut self.coordinator) {
            (Punt::Control(datagram), coordinator) => {
                let Some((from, message)) = cx.post.open(now, &datagram) else {
                    return registers.count(Counter::Malformed);
                };
                if let Some(acceptor) = &mut self.acceptor {
                    acceptor.handle(cx, from, &message);
                }
                if let Some(coordinator) = coordinator {
                    coordinator.handle(cx, from, &message);
                }
            }
            (Punt::Request(header, value), coordinator) => {
                match coordinator.as_ref().and_then(|coordinator| coordinator.followed(cx)) {
                    Some(leader) => cx.post.paxos(leader, &header, value, cx.out),
                    None => registers.count(Counter::NotLeading),
                }
            }
            (Punt::Answer(from, header, value), Some(coordinator)) => {
                coordinator.answer(cx, from, header, value)
            }
            (Punt::Answer(..), None) => registers.count(Counter::NoRoute),
            (Punt::Relay(to, header, value), _) => cx.post.paxos(to, &header, &value, cx.out),
        }
    }

    /// Delivers what the switch sent to itself. Returns whether there was anything.
    fn loop_back(&mut self, now: Time, out: &mut Outbox) -> bool {
        let mut any = false;
        while let Some(frame) = out.take_local() {
            self.dispatch(now, Port::LOCAL, &frame, out);
            any = true;
        }
        any
    }
}

impl Machine for Switch {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        self.dispatch(now, port, frame, out);
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        loop {
            let Pipeline { config, registers, .. } = &self.pipeline;
            let cx = &mut Context { now, config, registers, post: &mut self.post, out };
            let acceptor = self.acceptor.as_mut().map_or(Time::NEVER, |agent| agent.poll(cx));
            let coordinator = self.coordinator.as_mut().map_or(Time::NEVER, |agent| agent.poll(cx));
            if !self.loop_back(now, out) {
                return acceptor.min(coordinator);
            }
        }
    }

    fn status(&self) -> Status {
        let Pipeline { config, registers, .. } = &self.pipeline;
        let Config { id, params, members, .. } = config;
        let mut status = Status::counting(registers.counters());
        status.voting = members.is_acceptor(*id).then(|| registers.get(Word::Joined) != 0);
        if status.voting == Some(false) {
            status.note = Some("wiped: votes again once a majority of the others admits it".into());
        }
        match &self.coordinator {
            Some(coordinator) => coordinator.describe(config, &mut status),
            None => status.leading = members.coordinators.contains(id).then_some(Term(0)),
        }
        let (next, last) = (registers.get(Word::Next), params.layout.last_instance().0);
        if status.leading.is_some() && next > last {
            let bits = params.layout.instance_bits;
            status.note = Some(format!(
                "out of instances: instance_bits {bits} ends at {last}; start a lab with more instance_bits"
            ));
        } else if status.leading.is_some() && !params.control && next > params.window {
            status.note = Some(format!(
                "out of instances: with control: false nothing trims the window of {}",
                params.window
            ));
        }
        status
    }
}
