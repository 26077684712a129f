//! Disk Paxos. An acceptor is a disk with a block for each coordinator: one ballot, and a ring of
//! values. It stores what a coordinator writes to its own block whatever the others hold, and
//! answers with what they hold. The coordinator draws the conclusions, and tells the learners.

use std::collections::BTreeMap;

use paxlab_wire::internal::{
    Ballot, Header, Instance, Kind, Message, NodeId, Outbox, Params, Part, Round, Status, Term,
    Voters, canonical,
};

use super::{Rules, Turn};
use crate::counters::Counter;
use crate::pipeline::{Packet, acceptor};
use crate::registers::{Registers, Word};
use crate::switch::Switch;

/// The blocks of one disk, in the order of the coordinators.
pub(crate) struct Blocks(Vec<Registers>);

impl Blocks {
    pub(crate) fn new(registers: &Registers) -> Blocks {
        Blocks(registers.rings().collect())
    }

    pub(crate) fn ballots(&self) -> Vec<Ballot> {
        self.0.iter().map(Registers::ballot).collect()
    }

    /// A ballot never falls, though an old write may arrive after a new one.
    pub(crate) fn write_ballot(&self, own: usize, ballot: Ballot) {
        let block = &self.0[own];
        if ballot.term > block.ballot().term {
            // For the agent, which tells candidates and leaders of the highest.
            block.raise(Word::Promise, ballot.term.pipeline_round().0.into());
            block.set_ballot(ballot);
        }
    }

    /// A 1A reads the newest value of any block. A 2A writes its own block, and reads the highest
    /// ballot, which goes into `vrnd`.
    pub(crate) fn access(
        &self,
        params: &Params,
        own: usize,
        header: Header,
        value: &[u8],
    ) -> Result<(Header, Vec<u8>), Counter> {
        let block = &self.0[own];
        let slot = acceptor::find(block, params, &header)?;
        slot.claim(header.instance);
        let is_old_write = header.round < slot.round();
        if is_old_write {
            return Err(Counter::StaleRound);
        }
        self.write_ballot(own, Ballot { term: Term(header.round.0 / 2), nonce: 0 });
        slot.set_round(header.round);
        if header.kind == Kind::Prepare {
            let newest = block.newest(header.instance).and_then(|slot| slot.vote);
            let (vround, value) = newest.unwrap_or_default();
            return Ok((Header { kind: Kind::Promise, vround, ..header }, value));
        }
        block.raise(Word::High, header.instance.0);
        slot.set_vote(header.round, value);
        let highest = self.0.iter().map(|block| block.ballot().term).max().unwrap_or_default();
        Ok((Header { kind: Kind::Vote, vround: highest.pipeline_round(), ..header }, value.into()))
    }
}

/// Whether one disk's ballots let the claim `nonce` of the coordinator `own` go on.
pub(crate) fn is_ahead(ballots: &[Ballot], own: usize, nonce: u64) -> bool {
    let ours = ballots.get(own).filter(|ours| ours.nonce == nonce);
    ours.is_some_and(|ours| ballots.iter().filter(|it| it.term >= ours.term).count() == 1)
}

/// Whether the disk that answers a write with this 2B has seen a later ballot.
pub(crate) fn is_overtaken(vote: &Header) -> bool {
    vote.vround > vote.round
}

pub(super) struct Disk {
    /// There are none unless this switch is a disk.
    blocks: Blocks,
    /// The disks that have stored each of this coordinator's writes.
    stored: BTreeMap<(Instance, Round), Voters>,
    decided: u64,
    overtaken: u64,
}

fn block_of(turn: &Turn<'_>, coordinator: NodeId) -> Option<usize> {
    turn.switch.pipeline.config.members.coordinators.iter().position(|it| *it == coordinator)
}

impl Disk {
    pub(super) fn new(switch: &Switch) -> Disk {
        let blocks = Blocks::new(&switch.pipeline.registers);
        Disk { blocks, stored: BTreeMap::new(), decided: 0, overtaken: 0 }
    }

    fn is_disk(&self) -> bool {
        !self.blocks.0.is_empty()
    }

    fn access(&self, turn: &mut Turn<'_>, sender: NodeId, own: usize, packet: Packet<'_>) {
        let group = turn.switch.pipeline.tables.phases.get(&sender).filter(|_| packet.multicast);
        turn.out.copy(group.map_or(&[], Vec::as_slice), packet.frame, |_| ());
        let (cx, _) = turn.switch.agent.parts(turn.now, turn.out);
        let (asked, answered) = match packet.header.kind {
            Kind::Prepare => (Counter::Prepares, Counter::Promises),
            _ => (Counter::Accepts, Counter::Votes),
        };
        cx.registers.count(asked);
        let header = Header { acceptor: cx.config.id.0.into(), ..packet.header };
        match self.blocks.access(&cx.config.params, own, header, packet.value) {
            Ok((header, value)) => {
                cx.registers.count(answered);
                cx.endpoint.paxos(sender, &header, &value, cx.out);
            }
            Err(cause) => cx.registers.count(cause),
        }
    }

    /// A value is chosen once a majority has stored it and shown no later ballot.
    fn count(
        &mut self,
        turn: &mut Turn<'_>,
        disk: NodeId,
        Packet { header, value, .. }: Packet<'_>,
    ) {
        let (mut cx, agent) = turn.switch.agent.parts(turn.now, turn.out);
        let Some(leader) = agent.and_then(|it| it.leader()) else { return };
        while self
            .stored
            .first_entry()
            .filter(|it| it.key().0 <= leader.trim)
            .map(|it| it.remove())
            .is_some()
        {}
        let (Header { instance, round, .. }, members) = (header, &cx.config.members);
        let disks = self.stored.entry((instance, round)).or_default();
        if !disks.contains(disk) && disks.add(disk) == members.quorum() {
            self.decided += 1;
            let value = canonical(value, cx.config.params.layout.value_bytes);
            for learner in &members.learners {
                cx.send(*learner, Part::Learner, &Message::Decision { instance, value });
            }
        }
    }

    fn claim(&self, turn: &mut Turn<'_>, from: NodeId, own: usize, ballot: Ballot) {
        let (mut cx, _) = turn.switch.agent.parts(turn.now, turn.out);
        if cx.registers.get(Word::Joined) != 0 {
            self.blocks.write_ballot(own, ballot);
            let [trim, high] =
                [Word::Trim, Word::High].map(|mark| Instance(cx.registers.get(mark)));
            let (boots, ballots) =
                (cx.registers.boots(cx.config.members.acceptors), self.blocks.ballots());
            let blocks = Message::Blocks { nonce: ballot.nonce, trim, high, boots, ballots };
            cx.send(from, Part::Agent, &blocks);
        }
    }
}

impl Rules for Disk {
    fn packet(&mut self, turn: &mut Turn<'_>, sender: NodeId, packet: Packet<'_>) -> bool {
        let (header, members) = (packet.header, &turn.switch.pipeline.config.members);
        let is_answer =
            header.kind == Kind::Vote && !packet.multicast && members.is_acceptor(sender);
        match (header.kind, block_of(turn, sender)) {
            (Kind::Prepare | Kind::Accept, Some(own)) if self.is_disk() && header.round.0 > 0 => {
                self.access(turn, sender, own, packet)
            }
            _ if is_answer && is_overtaken(&header) => self.overtaken += 1,
            _ if is_answer && !header.round.is_repair() => self.count(turn, sender, packet),
            _ => return false,
        }
        true
    }

    fn message(&mut self, turn: &mut Turn<'_>, from: NodeId, message: &Message<'_>) {
        match (message, block_of(turn, from).filter(|_| self.is_disk())) {
            (Message::Claim { term, nonce, .. }, Some(own)) => {
                // The agent takes the crash vector and the sign of life. Its verdict is not sent.
                turn.switch.agent.handle(turn.now, from, message, u64::MAX, &mut Outbox::default());
                self.claim(turn, from, own, Ballot { term: *term, nonce: *nonce });
            }
            (Message::Join { term, .. }, Some(own)) => {
                // Earlier leaders must find this ballot, as they would have on the lost blocks.
                self.blocks.write_ballot(own, Ballot { term: *term, nonce: 0 });
                turn.pass_on(from, message);
            }
            (Message::Blocks { nonce, trim, high, boots, ballots }, _) => {
                let (own, nonce) = (block_of(turn, turn.switch.pipeline.config.id), *nonce);
                let verdict = match own.is_some_and(|own| is_ahead(ballots, own, nonce)) {
                    true => {
                        Message::Grant { nonce, trim: *trim, high: *high, boots: boots.clone() }
                    }
                    false => Message::Refusal { nonce },
                };
                turn.pass_on(from, &verdict);
            }
            _ => turn.pass_on(from, message),
        }
    }

    fn describe(&self, status: &mut Status) {
        if status.counters.contains_key("terms_won") {
            status.counters.insert("decided".into(), self.decided);
            status.counters.insert("drop_overtaken".into(), self.overtaken);
        }
    }
}
