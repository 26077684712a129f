//! The agent of a pipeline that it can reach only by packets, which may be lost.
//!
//! The agent's own registers say what should be. It repeats each command until an answer shows it
//! done, and takes from every answer what only the pipeline knows.

use std::collections::BTreeMap;

use paxlab_wire::internal::{
    Config, Datagram, Machine, NODE_LIMIT, NodeId, Outbox, Port, Status, Time,
};

use super::link::{Header, Hop, Marks, Op};
use crate::agent::{Agent, Sequel};
use crate::counters::Counter;
use crate::pipeline::Punt;
use crate::registers::{Registers, Word};

/// Its only port.
const CPU: Port = Port(0);
/// More would overrun the pipeline's queue.
const ROUTES_UNDER_WAY: usize = 16;

pub(crate) struct RemoteAgent {
    agent: Agent,
    /// What the agent sends, before it gets its header.
    outgoing: Outbox,
    /// The marks in the last answer.
    seen: Option<Marks>,
    /// Those last asked for, and when to ask again.
    asked: (Marks, Time),
    routes: BTreeMap<NodeId, Hop>,
    /// Those that no answer has shown yet, each with when to send it.
    unconfirmed: BTreeMap<NodeId, Time>,
}

impl Marks {
    /// What an agent's registers ask for.
    pub(crate) fn of(registers: &Registers) -> Marks {
        Marks {
            copying: registers.copies().next().is_some(),
            joined: registers.get(Word::Joined) != 0,
            promise: registers.get(Word::Promise) as u32,
            round: registers.get(Word::Gate).saturating_sub(1) as u32,
            trim: registers.get(Word::Trim),
            highest_vote: 0,
            next: registers.get(Word::Next),
            limit: registers.get(Word::Limit),
        }
    }

    /// Whether a pipeline with these has done all that `wanted` asks.
    fn meet(&self, wanted: &Marks) -> bool {
        let settings = |it: &Marks| (it.copying, it.joined, it.round, it.limit);
        settings(self) == settings(wanted)
            && self.promise >= wanted.promise
            && self.trim >= wanted.trim
            && self.next >= wanted.next
    }
}

impl RemoteAgent {
    pub(crate) fn new(config: &Config, registers: Registers, now: Time, seed: u64) -> RemoteAgent {
        RemoteAgent {
            agent: Agent::new(config, registers, now, seed),
            outgoing: Outbox::default(),
            seen: None,
            asked: (Marks::default(), now),
            routes: BTreeMap::new(),
            unconfirmed: BTreeMap::new(),
        }
    }

    fn wanted(&self) -> Marks {
        Marks::of(&self.agent.registers)
    }

    /// `frame` comes back with the answer, as if from `port`.
    fn send_marks(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let marks = self.wanted();
        self.asked = (marks, now + self.agent.config.params.retry());
        out.prefixed(CPU, &Header { marks, ..Header::new(Op::Marks, port) }.bytes(), frame);
    }

    fn note_routes(&mut self, now: Time) {
        let Agent { config: Config { id, members, .. }, registers, .. } = &self.agent;
        let copies = Vec::from_iter(registers.copies());
        for node in (1..NODE_LIMIT as u16).map(NodeId) {
            let route = registers.route(node);
            if route.is_some() || node == *id || members.is_acceptor(node) {
                let (port, is_detour) = route.unwrap_or((Port::LOCAL, false));
                let hop = Hop { port, is_detour, needs_copy: copies.contains(&node) };
                if self.routes.insert(node, hop) != Some(hop) {
                    self.unconfirmed.insert(node, now);
                }
            }
        }
    }

    /// Sends the commands that are due, and then the agent's frames. Returns when to repeat any.
    fn flush(&mut self, now: Time, out: &mut Outbox) -> Time {
        if std::mem::take(&mut self.agent.wrote_routes) {
            self.note_routes(now);
        }
        let mut deadline = Time::NEVER;
        for (node, due) in self.unconfirmed.iter_mut().take(ROUTES_UNDER_WAY) {
            if now >= *due {
                *due = now + self.agent.config.params.retry();
                let header = Header {
                    op: Op::Route,
                    hop: self.routes[node],
                    node: *node,
                    marks: Marks::default(),
                };
                out.prefixed(CPU, &header.bytes(), &[]);
            }
            deadline = deadline.min(*due);
        }
        let wanted = self.wanted();
        if !self.seen.is_some_and(|seen| seen.meet(&wanted)) {
            if wanted != self.asked.0 || now >= self.asked.1 {
                self.send_marks(now, Port::LOCAL, &[], out);
            }
            deadline = deadline.min(self.asked.1);
        }
        for (port, frame) in self.outgoing.frames() {
            let op = if port == Port::LOCAL { Op::Local } else { Op::Send };
            out.prefixed(CPU, &Header::new(op, port).bytes(), frame);
        }
        self.outgoing.clear();
        out.news.append(&mut self.outgoing.news);
        deadline
    }

    /// Gives the pipeline as many waiting requests as it has room for. At the end of a term it
    /// drops them, and their proposers send them to the next leader.
    fn drain_backlog(&mut self) {
        let Marks { round, next, limit, .. } = self.wanted();
        let room = if round == 0 { u64::MAX } else { limit.saturating_add(1).saturating_sub(next) };
        for frame in (0..room).map_while(|_| self.agent.backlog.pop()) {
            match round {
                0 => self.agent.registers.count(Counter::NotLeading),
                _ => self.outgoing.copy(&[Port::LOCAL], &frame, |_| ()),
            }
        }
    }

    fn learn(&mut self, now: Time, Header { op, hop, node, marks }: Header) {
        let registers = &self.agent.registers;
        registers.raise(Word::High, marks.highest_vote);
        if marks.round != 0 && marks.round == self.wanted().round {
            registers.raise(Word::Next, marks.next);
        }
        self.seen = Some(marks);
        match self.routes.get(&node).filter(|_| op == Op::Route) {
            Some(wanted) if *wanted == hop => _ = self.unconfirmed.remove(&node),
            Some(_) => {
                _ = self.unconfirmed.entry(node).or_insert(now + self.agent.config.params.retry())
            }
            None => {}
        }
    }
}

/// What the built-in pipeline would have passed to the agent.
pub(crate) fn punt<'a>(config: &Config, header: &Header, frame: &'a [u8]) -> Option<Punt<'a>> {
    let datagram = Datagram::parse(frame)?;
    let paxos = || config.params.layout.parse(datagram.payload);
    match header.op {
        Op::Control | Op::Marks => Some(Punt::Control(datagram)),
        Op::NotLeading => paxos().map(|(header, value)| Punt::Request(header, value)),
        Op::WindowFull => paxos().map(|(_, value)| Punt::Backlog { frame, value }),
        Op::Answer => paxos().map(|(answer, value)| Punt::Answer(header.node, answer, value)),
        Op::Send | Op::Local | Op::Route => None,
    }
}

impl Machine for RemoteAgent {
    fn handle_frame(&mut self, now: Time, _: Port, bytes: &[u8], out: &mut Outbox) {
        let answer = Header::parse(bytes).filter(|it| ![Op::Send, Op::Local].contains(&it.0.op));
        let Some((header, frame)) = answer else {
            return self.agent.registers.count(Counter::Malformed);
        };
        self.learn(now, header);
        if let Some(punt) = punt(&self.agent.config, &header, frame) {
            let (port, enforced) = (header.hop.port, header.marks.promise.into());
            match self.agent.take(now, port, punt, enforced, &mut self.outgoing) {
                Sequel::Drain => self.drain_backlog(),
                Sequel::Repeat if header.op == Op::Control => {
                    self.send_marks(now, port, frame, out)
                }
                Sequel::Repeat | Sequel::None => {}
            }
        }
        self.flush(now, out);
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        self.agent.poll(now, &mut self.outgoing).min(self.flush(now, out))
    }

    fn status(&self) -> Status {
        let mut status = self.agent.status();
        // The rest are the pipeline's.
        status
            .counters
            .retain(|name, count| *count > 0 || !Counter::ALL.iter().any(|it| it.1 == name));
        status
    }
}
