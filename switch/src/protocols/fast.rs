//! Fast Paxos in the switches. In a fast term each acceptor gives a request its own next instance,
//! and the leader stamps nothing. In the other terms all is classic, so a majority is enough.
//!
//! Speculative Paxos votes the same way, but tells only its own replica of a fast vote.

use paxlab_wire::internal::{
    Batch, Config, Header, Instance, Kind, Message, NodeId, Params, Part, Port, Protocol, Round,
    Target, Term, Time,
};

use super::{Rules, Turn};
use crate::agent::acceptor::promised;
use crate::counters::Counter;
use crate::pipeline::{Packet, acceptor, coordinator};
use crate::registers::{Registers, Word};
use crate::switch::Switch;

/// Takes the heartbeat of a term that the acceptor has promised as its "any value" message.
/// Returns the round in which it may now vote by itself, from `next` on.
pub(crate) fn open(registers: &Registers, term: Term, next: Instance) -> Option<Round> {
    term.is_fast().then(|| {
        registers.raise(Word::High, next.previous().0);
        term.pipeline_round()
    })
}

/// Votes for `value` in the instance after the highest that may hold a vote. So no instance gets
/// two votes in one fast round, whatever kills come between.
pub(crate) fn vote(
    registers: &Registers,
    params: &Params,
    round: Round,
    value: &[u8],
) -> Result<Header, Counter> {
    let instance = Instance(registers.get(Word::High).max(registers.get(Word::Trim))).next();
    if instance > params.layout.last_instance() {
        return Err(Counter::OutOfInstances);
    }
    acceptor::vote(registers, params, Header::new(Kind::Accept, instance, round), value)
}

pub(super) struct Fast {
    /// The fast round in which a leader has let this acceptor vote for any value.
    open: Option<Round>,
    /// The term that this coordinator leads.
    leading: Option<Term>,
    /// When each acceptor last told this coordinator its level.
    heard: Vec<Option<Time>>,
}

impl Fast {
    pub(super) fn new(switch: &mut Switch) -> Fast {
        let Config { id, params, members, .. } = &switch.pipeline.config;
        if params.protocol == Protocol::Speculative && members.is_acceptor(*id) {
            switch.pipeline.tables.votes.entry(*id).or_default().push(Port::INNER);
        }
        Fast { open: None, leading: None, heard: vec![None; members.acceptors.into()] }
    }

    fn fast_term(&self) -> Option<Term> {
        self.leading.filter(|term| term.is_fast())
    }

    /// Passes a request down its proposer's tree, and votes for it.
    fn direct(
        &self,
        turn: &mut Turn<'_>,
        sender: NodeId,
        packet: Packet<'_>,
    ) -> Result<(), Counter> {
        let pipeline = &turn.switch.pipeline;
        let (Config { id, params, members, .. }, registers) =
            (&pipeline.config, &pipeline.registers);
        let group = pipeline.tables.direct.get(&sender).filter(|_| packet.multicast);
        if let Some(ports) = group {
            turn.out.copy(ports, packet.frame, |_| ());
            registers.count(Counter::Forwarded);
        }
        if !members.is_acceptor(*id) {
            return group.map(drop).ok_or(Counter::NoRoute);
        }
        registers.count(Counter::Requests);
        let header = vote(registers, params, self.open.ok_or(Counter::BadRound)?, packet.value)?;
        registers.count(Counter::Votes);
        let packet = Packet { header: Header { acceptor: id.0.into(), ..header }, ..packet };
        match params.protocol {
            Protocol::Speculative => {
                pipeline.emit(&[Port::INNER], *id, Target::Group, packet, turn.out)
            }
            _ => pipeline.tell_learners(packet, turn.out),
        }
        Ok(())
    }

    /// For a proposer that retries, or takes the term for a classic one.
    fn relay(turn: &mut Turn<'_>, term: Term, value: &[u8]) {
        let (mut cx, _) = turn.switch.agent.parts(turn.now, turn.out);
        cx.registers.count(Counter::Forwarded);
        for acceptor in cx.config.members.each_acceptor() {
            cx.endpoint.paxos(acceptor, &Header::DIRECT, value, cx.out);
        }
        if let Some(batch) = Batch::parse(value) {
            cx.send(batch.client.node(), Part::Proposer, &Message::Pong { leading: Some(term) });
        }
    }

    /// Has the leader count the instances up to `high` as stamped, so that it repairs them and its
    /// heartbeats bring every acceptor level with them.
    fn take_as_stamped(turn: &Turn<'_>, high: Instance) {
        turn.switch.pipeline.registers.raise(Word::Next, high.next().0);
    }

    fn heartbeat(&mut self, turn: &mut Turn<'_>, from: NodeId, term: Term, next: Instance) {
        let (mut cx, _) = turn.switch.agent.parts(turn.now, turn.out);
        if cx.registers.get(Word::Joined) == 0 || term != promised(cx.registers) {
            return;
        }
        self.open = open(cx.registers, term, next);
        let high = Instance(self.open.map_or(0, |_| cx.registers.get(Word::High)));
        cx.send(from, Part::Agent, &Message::Level { high });
    }

    /// Takes note of a term that has begun or ended, before the pipeline can stamp in it.
    fn follow_term(&mut self, turn: &mut Turn<'_>) {
        let (cx, Some(agent)) = turn.switch.agent.parts(turn.now, turn.out) else { return };
        self.leading = agent.leading();
        if self.fast_term().is_some() {
            coordinator::close(cx.registers);
        }
    }
}

impl Rules for Fast {
    fn packet(&mut self, turn: &mut Turn<'_>, sender: NodeId, packet: Packet<'_>) -> bool {
        let Header { kind, instance, round, .. } = packet.header;
        if packet.header == Header::DIRECT {
            if let Err(cause) = self.direct(turn, sender, packet) {
                turn.switch.pipeline.registers.count(cause);
            }
            return true;
        }
        match (kind, self.fast_term()) {
            (Kind::Accept, Some(term)) if round == Round(0) => {
                Fast::relay(turn, term, packet.value)
            }
            (Kind::Accept, _) if round.is_fast() => {
                turn.switch.pipeline.registers.count(Counter::BadRound)
            }
            // The repair takes this instance, so a request must get a later one.
            (Kind::Prepare, _) if self.open.is_some_and(|open| open.0 + 1 == round.0) => {
                turn.switch.pipeline.registers.raise(Word::High, instance.0);
                return false;
            }
            _ => return false,
        }
        true
    }

    fn message(&mut self, turn: &mut Turn<'_>, from: NodeId, message: &Message<'_>) {
        let Config { id, members, .. } = &turn.switch.pipeline.config;
        let (accepts, leads) = (members.is_acceptor(*id), self.leading.is_some());
        match *message {
            Message::Repair { from: first, missing } if leads && missing != 0 => {
                Fast::take_as_stamped(turn, first.plus(missing.ilog2().into()))
            }
            Message::Level { high } if leads => {
                Fast::take_as_stamped(turn, high);
                self.heard.get_mut(from.index()).into_iter().for_each(|it| *it = Some(turn.now));
            }
            Message::Stall { high } if leads => {
                Fast::take_as_stamped(turn, high);
                let (mut cx, agent) = turn.switch.agent.parts(turn.now, turn.out);
                agent
                    .and_then(|it| it.leader())
                    .into_iter()
                    .for_each(|it| it.beat_acceptors(&mut cx));
            }
            _ => {}
        }
        turn.pass_on(from, message);
        match *message {
            Message::Heartbeat { term, next, .. } if accepts => {
                self.heartbeat(turn, from, term, next)
            }
            _ => {}
        }
        self.follow_term(turn);
    }

    /// Claims the next term, which is of the other kind, if that suits the acceptors that answer.
    fn poll(&mut self, turn: &mut Turn<'_>) {
        self.follow_term(turn);
        let (cx, agent) = turn.switch.agent.parts(turn.now, turn.out);
        let (Some(term), Some(agent)) = (self.leading, agent) else { return };
        if agent.leader().is_some_and(|leader| cx.now < leader.answers_due) {
            return;
        }
        let answering = self.heard.iter().flatten().filter(|heard| cx.is_recent(**heard)).count();
        let (has_quorum, last) =
            (answering >= cx.config.quorums().fast, cx.config.params.layout.last_term());
        // Speed is not worth the terms that elections may need.
        let changes = match term.is_fast() {
            true => !has_quorum && term.0 < last,
            false => has_quorum && term.0 < last / 2,
        };
        if changes {
            agent.claim(&cx);
            self.leading = None;
        }
    }
}
