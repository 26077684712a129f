//! The switch's CPU: everything that takes a timer or a memory of other nodes.

pub(crate) mod acceptor;
pub(crate) mod backlog;
pub(crate) mod campaign;
pub(crate) mod coordinator;
mod election;
pub(crate) mod leader;
pub(crate) mod repair;
mod trim;

use paxlab_wire::internal::{
    Config, Datagram, Endpoint, Instance, Message, NodeId, Outbox, Part, Port, Received, Round,
    Status, Term, Time,
};

use crate::counters::Counter;
use crate::pipeline::{self, Punt};
use crate::registers::{Registers, Word};
use acceptor::Acceptor;
use backlog::Backlog;
use coordinator::Coordinator;

/// What an agent works with during one call.
pub(crate) struct Context<'a> {
    pub(crate) now: Time,
    pub(crate) config: &'a Config,
    pub(crate) registers: &'a Registers,
    pub(crate) endpoint: &'a Endpoint,
    pub(crate) out: &'a mut Outbox,
}

impl Context<'_> {
    pub(crate) fn send(&mut self, to: NodeId, part: Part, message: &Message<'_>) {
        self.endpoint.send(to, part, message, self.out);
    }

    /// Whether something last heard at `then` still counts as alive.
    pub(crate) fn is_recent(&self, then: Time) -> bool {
        self.now.since(then) < self.config.params.election_timeout
    }
}

/// What is left to do after a punt.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sequel {
    None,
    /// The window may have room, or the term may be over.
    Drain,
    /// It is a claim, which must come again once the pipeline keeps the promise.
    Repeat,
}

/// The agents of a switch's roles. They steer its pipeline through the registers.
pub(crate) struct Agent {
    pub(crate) config: Config,
    pub(crate) registers: Registers,
    pub(crate) backlog: Backlog,
    /// Whether it has written routes since this was last cleared.
    pub(crate) wrote_routes: bool,
    endpoint: Endpoint,
    /// Whether the pipeline has been told to send 2As to the standby acceptors.
    calls_standbys: bool,
    acceptor: Option<Acceptor>,
    coordinator: Option<Coordinator>,
}

impl Agent {
    /// Starts on `registers`, blank or as an earlier run left them. `seed` is new for each start.
    pub(crate) fn new(config: &Config, registers: Registers, now: Time, seed: u64) -> Agent {
        let Config { id, params, members, .. } = config;
        let (accepts, coordinates) = (members.is_acceptor(*id), members.coordinators.contains(id));
        if accepts {
            acceptor::start(config, &registers);
        }
        if coordinates && !params.control {
            let next = Instance(registers.get(Word::Next).max(1));
            pipeline::coordinator::open(&registers, Round(0), next, Instance(params.window));
        } else {
            pipeline::coordinator::close(&registers);
        }
        registers.set(Word::Used, 1);
        let mut agent = Agent {
            config: config.clone(),
            registers,
            backlog: Backlog::new(config),
            wrote_routes: false,
            endpoint: Endpoint::new(config, Part::Agent, now),
            calls_standbys: false,
            acceptor: (accepts && params.control).then(Acceptor::default),
            coordinator: (coordinates && params.control)
                .then(|| Coordinator::new(config, now, seed)),
        };
        agent.write_routes();
        agent
    }

    /// Gives the pipeline the agent's routes, and the nodes that its multicast misses.
    fn write_routes(&mut self) {
        let Agent { config: Config { id, members, .. }, registers, .. } = &*self;
        let router = &self.endpoint.router;
        let off_tree = |node: &NodeId| router.route(*node).is_some_and(|route| route.off_tree);
        let misses = |acceptor: &NodeId| match members.standby.contains(acceptor) {
            true => self.calls_standbys,
            false => off_tree(acceptor),
        };
        let acceptors =
            members.each_acceptor().filter(|_| self.coordinator.is_some()).filter(misses);
        let learners = members.learners.iter().copied().filter(|_| members.is_acceptor(*id));
        let last = router.last();
        registers.set_routes(|to| (to <= last).then(|| router.route(to))?);
        registers.set_copies(&Vec::from_iter(acceptors.chain(learners.filter(off_tree))));
        self.wrote_routes = true;
    }

    /// The sender and the message, unless that is the router's or malformed.
    pub(crate) fn open<'a>(
        &mut self,
        now: Time,
        port: Port,
        datagram: &Datagram<'a>,
        out: &mut Outbox,
    ) -> Option<(NodeId, Message<'a>)> {
        match self.endpoint.open(now, port, datagram, out) {
            Received::Message(from, message) => return Some((from, message)),
            Received::Malformed => self.registers.count(Counter::Malformed),
            Received::Nothing => {}
        }
        None
    }

    /// `enforced` is the promise that the pipeline is known to keep.
    pub(crate) fn handle(
        &mut self,
        now: Time,
        from: NodeId,
        message: &Message<'_>,
        enforced: u64,
        out: &mut Outbox,
    ) -> Sequel {
        let (config, registers) = (&self.config, &self.registers);
        let cx = &mut Context { now, config, registers, endpoint: &self.endpoint, out };
        if self.acceptor.as_mut().is_some_and(|it| !it.handle(cx, from, message, enforced)) {
            return Sequel::Repeat;
        }
        let Some(coordinator) = &mut self.coordinator else { return Sequel::None };
        coordinator.handle(cx, from, message);
        Sequel::Drain
    }

    /// What another protocol works with, and the coordinator if there is one.
    pub(crate) fn parts<'a>(
        &'a mut self,
        now: Time,
        out: &'a mut Outbox,
    ) -> (Context<'a>, Option<&'a mut Coordinator>) {
        let Agent { config, registers, endpoint, coordinator, .. } = self;
        (Context { now, config, registers, endpoint, out }, coordinator.as_mut())
    }

    /// Takes what the pipeline passes on. `enforced` is as for [`Agent::handle`].
    pub(crate) fn take(
        &mut self,
        now: Time,
        port: Port,
        punt: Punt<'_>,
        enforced: u64,
        out: &mut Outbox,
    ) -> Sequel {
        if let Punt::Control(datagram) = &punt {
            return match self.open(now, port, datagram, out) {
                Some((from, message)) => self.handle(now, from, &message, enforced, out),
                None => Sequel::None,
            };
        }
        let (config, registers) = (&self.config, &self.registers);
        let cx = &mut Context { now, config, registers, endpoint: &self.endpoint, out };
        match (punt, &mut self.coordinator) {
            (Punt::Control(_), _) => {}
            (Punt::Request(header, value), coordinator) => {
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
            (Punt::Answer(from, header, value), Some(coordinator)) => {
                coordinator.answer(cx, from, header, value)
            }
            (Punt::Answer(..), None) => registers.count(Counter::NoRoute),
            (Punt::Relay(to, header, value), ..) => cx.endpoint.paxos(to, &header, &value, cx.out),
        }
        Sequel::None
    }

    /// Returns the next deadline.
    pub(crate) fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        let router = self.endpoint.router.poll(now, out);
        let rerouted = self.endpoint.router.take_rerouted();
        let (config, registers) = (&self.config, &self.registers);
        let cx = &mut Context { now, config, registers, endpoint: &self.endpoint, out };
        let acceptor = self.acceptor.as_mut().map_or(Time::NEVER, |agent| agent.poll(cx));
        let coordinator = self.coordinator.as_mut().map_or(Time::NEVER, |agent| agent.poll(cx));
        let leader = self.coordinator.as_mut().and_then(Coordinator::leader);
        let calls_standbys = leader.as_ref().is_some_and(|leader| leader.calls_standbys);
        // The last heartbeats may have been lost on the old route.
        leader.filter(|_| rerouted).into_iter().for_each(|leader| leader.beat(cx));
        if rerouted || calls_standbys != self.calls_standbys {
            self.calls_standbys = calls_standbys;
            self.write_routes();
        }
        router.min(acceptor).min(coordinator)
    }

    pub(crate) fn status(&self) -> Status {
        let Agent { config, registers, .. } = self;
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
