//! A pipeline and its agents as one machine.

use paxlab_wire::internal::{
    Config, Endpoint, Instance, Machine, NodeId, Outbox, Part, Port, Received, Round, Status, Term,
    Time,
};

use crate::agent::Context;
use crate::agent::acceptor::{self, Acceptor};
use crate::agent::backlog::Backlog;
use crate::agent::coordinator::Coordinator;
use crate::counters::Counter;
use crate::pipeline::{Pipeline, Punt, coordinator};
use crate::registers::{Registers, Word};

/// A coordinator, an acceptor, both, or a plain switch.
pub struct Switch {
    pipeline: Pipeline,
    endpoint: Endpoint,
    backlog: Backlog,
    /// Whether the pipeline has been told to send 2As to the standby acceptors.
    calls_standbys: bool,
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
        registers.set(Word::Used, 1);
        let switch = Switch {
            pipeline: Pipeline::new(config, registers),
            endpoint: Endpoint::new(config, Part::Agent, now),
            backlog: Backlog::new(config),
            calls_standbys: false,
            acceptor: (accepts && params.control).then(Acceptor::default),
            coordinator: (coordinates && params.control)
                .then(|| Coordinator::new(config, now, seed)),
        };
        switch.program();
        switch.pipeline.registers.set(Word::Paused, 0);
        switch
    }

    /// Gives the pipeline the agent's routes, and the nodes that its multicast misses.
    fn program(&self) {
        let Pipeline { config: Config { id, members, .. }, registers, .. } = &self.pipeline;
        let router = &self.endpoint.router;
        let off_tree = |node: &NodeId| router.route(*node).is_some_and(|route| route.off_tree);
        let misses = |acceptor: &NodeId| match members.standby.contains(acceptor) {
            true => self.calls_standbys,
            false => off_tree(acceptor),
        };
        let acceptors =
            members.each_acceptor().filter(|_| self.coordinator.is_some()).filter(misses);
        let learners = members.learners.iter().copied().filter(|_| members.is_acceptor(*id));
        registers.set_routes(|to| router.route(to));
        registers.set_copies(&Vec::from_iter(acceptors.chain(learners.filter(off_tree))));
    }

    fn dispatch(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let Some(punt) = self.pipeline.process(port, frame, out) else { return };
        let Pipeline { config, registers, .. } = &self.pipeline;
        let received = match &punt {
            Punt::Control(datagram) => self.endpoint.open(now, port, datagram, out),
            _ => Received::Nothing,
        };
        let cx = &mut Context { now, config, registers, endpoint: &self.endpoint, out };
        match (punt, received, &mut self.coordinator) {
            (Punt::Control(_), Received::Message(from, message), coordinator) => {
                if let Some(acceptor) = &mut self.acceptor {
                    acceptor.handle(cx, from, &message);
                }
                if let Some(coordinator) = coordinator {
                    coordinator.handle(cx, from, &message);
                    self.drain_backlog(out);
                }
            }
            (Punt::Control(_), Received::Malformed, _) => registers.count(Counter::Malformed),
            (Punt::Control(_), Received::Nothing, _) => {}
            (Punt::Request(header, value), _, coordinator) => {
                match coordinator.as_ref().and_then(|coordinator| coordinator.followed(cx)) {
                    Some(leader) => cx.endpoint.paxos(leader, &header, value, cx.out),
                    None => registers.count(Counter::NotLeading),
                }
            }
            (Punt::Backlog { frame, value }, ..) => {
                if !self.backlog.push(frame, value) {
                    registers.count(Counter::WindowFull);
                }
            }
            (Punt::Answer(from, header, value), _, Some(coordinator)) => {
                coordinator.answer(cx, from, header, value)
            }
            (Punt::Answer(..), _, None) => registers.count(Counter::NoRoute),
            (Punt::Relay(to, header, value), ..) => cx.endpoint.paxos(to, &header, &value, cx.out),
        }
    }

    /// Stamps the requests that waited, before any newer one can take their room. At the end of a
    /// term it drops them, and their proposers send them to the next leader.
    fn drain_backlog(&mut self, out: &mut Outbox) {
        let registers = &self.pipeline.registers;
        let leads = registers.get(Word::Gate) != 0;
        while (!leads || registers.get(Word::Next) <= registers.get(Word::Limit))
            && let Some(frame) = self.backlog.pop()
        {
            match self.pipeline.process(Port::LOCAL, &frame, out) {
                // The kernel datapath was quicker.
                Some(Punt::Backlog { frame, value }) => {
                    self.backlog.push(frame, value);
                    return;
                }
                Some(_) => registers.count(Counter::NotLeading),
                None => {}
            }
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
        let router = self.endpoint.router.poll(now, out);
        let mut rerouted = self.endpoint.router.take_rerouted();
        loop {
            let Pipeline { config, registers, .. } = &self.pipeline;
            let cx = &mut Context { now, config, registers, endpoint: &self.endpoint, out };
            let acceptor = self.acceptor.as_mut().map_or(Time::NEVER, |agent| agent.poll(cx));
            let coordinator = self.coordinator.as_mut().map_or(Time::NEVER, |agent| agent.poll(cx));
            let leader = self.coordinator.as_mut().and_then(Coordinator::leader);
            let calls_standbys = leader.as_ref().is_some_and(|leader| leader.calls_standbys);
            // The last heartbeats may have been lost on the old route.
            leader.filter(|_| rerouted).into_iter().for_each(|leader| leader.beat(cx));
            if std::mem::take(&mut rerouted) || calls_standbys != self.calls_standbys {
                self.calls_standbys = calls_standbys;
                self.program();
            }
            if !self.loop_back(now, out) {
                return router.min(acceptor).min(coordinator);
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
