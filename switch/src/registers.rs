//! The registers of a switch. `bpf/layout.h` describes the same memory.
//!
//! They outlive the process, which may be killed between any two instructions, and the kernel
//! datapath uses them from several CPUs at once. So the order of the writes here matters.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::{io, iter};

use paxlab_p4::internal as p4;
use paxlab_wire::internal::{
    Ballot, Config, Instance, NODE_LIMIT, NodeId, Port, Round, Route, Term,
};

use crate::counters::Counter;
use crate::inspect::SlotContents;
use crate::memory::Memory;
use crate::p4::image::Image;

/// The kernel datapath sees the registers as an array of lines of this many bytes.
pub(crate) const LINE: usize = 256;
/// A bit for each node, by id.
const COPIES: usize = 10;
/// Two words for each block of a disk: its ballot's term and nonce.
const BALLOTS: usize = 18;
const COUNTERS: usize = 32;
/// 32 bits for each node, by id: its port plus one, or 0 for no route, and [`DETOUR`].
const ROUTES: usize = 64;
const DETOUR: u64 = 1 << 16;
pub(crate) const BOOTS: usize = 320;
pub(crate) const SLOTS: usize = 576;
pub(crate) const SLOT_WORDS: usize = 8;

/// The single words.
#[derive(Clone, Copy)]
pub(crate) enum Word {
    /// Set once a process has used these registers.
    Used,
    /// Whether the acceptor may answer.
    Joined,
    /// The acceptor's range promise, a round.
    Promise,
    /// The attempt that the promise was granted to.
    Nonce,
    /// Instances up to here are in a learner's log.
    Trim,
    /// No instance above this holds a vote.
    High,
    /// The coordinator's round plus one, or 0 while it does not lead.
    Gate,
    /// The instance that the coordinator stamps next.
    Next,
    /// The last instance that the acceptors have room for.
    Limit,
    /// Makes the kernel datapath leave every frame to the process.
    Paused,
}

/// A handle on a switch's registers. Its clones share them.
#[derive(Clone, Debug)]
pub struct Registers {
    memory: Arc<Memory>,
    /// The slots of its ring, the first of them, and those of all rings.
    window: u64,
    first: usize,
    slots: usize,
    values: usize,
    stride: usize,
}

impl Registers {
    /// Where the values start, the room for each, and the number of slots.
    pub(crate) fn shape(config: &Config) -> (usize, usize, usize) {
        let has_slots = config.members.is_acceptor(config.id) && config.program().is_none();
        let rings = config.params.protocol.rings(config.members.coordinators.len());
        let slots = if has_slots { rings * config.params.window as usize } else { 0 };
        let values = ((SLOTS + slots * SLOT_WORDS) * 8).next_multiple_of(LINE);
        (values, config.params.layout.value_bytes.next_multiple_of(LINE), slots)
    }

    /// The bytes that the registers of this node take.
    pub fn size(config: &Config) -> usize {
        let (values, stride, slots) = Registers::shape(config);
        values + 2 * slots * stride
    }

    /// Blank registers that no other process sees.
    pub fn private(config: &Config) -> io::Result<Registers> {
        Ok(Registers::new(Memory::private(Registers::size(config))?, config))
    }

    /// The same, with room after them for the arrays of a P4 program.
    pub fn private_for(config: &Config, image: &Image) -> io::Result<Registers> {
        Ok(Registers::new(Memory::private(Registers::size(config) + image.memory_bytes())?, config))
    }

    /// Those arrays. A switch with a program has no slots of its own.
    pub(crate) fn arrays(&self) -> p4::Memory<'_> {
        p4::Memory(&self.memory.words()[self.values / 8..])
    }

    pub(crate) fn new(memory: Memory, config: &Config) -> Registers {
        let (values, stride, slots) = Registers::shape(config);
        let window = config.params.window.min(slots as u64);
        Registers { memory: Arc::new(memory), window, first: 0, slots, values, stride }
    }

    /// A handle for each ring of slots. Only a disk has several.
    pub(crate) fn rings(&self) -> impl Iterator<Item = Registers> {
        let starts = (0..self.slots).step_by((self.window as usize).max(1));
        starts.map(|first| Registers { first, ..self.clone() })
    }

    /// That of the block whose ring this is.
    pub(crate) fn ballot(&self) -> Ballot {
        let [term, nonce] = self.ballot_words().map(|word| word.load(SeqCst));
        Ballot { term: Term(term as u32), nonce }
    }

    pub(crate) fn set_ballot(&self, ballot: Ballot) {
        let [term, nonce] = self.ballot_words();
        // A kill between these writes must not leave the old nonce beside the new term.
        nonce.store(0, SeqCst);
        term.store(ballot.term.0.into(), SeqCst);
        nonce.store(ballot.nonce, SeqCst);
    }

    fn ballot_words(&self) -> [&AtomicU64; 2] {
        [0, 1].map(|at| self.memory.word(BALLOTS + 2 * (self.first / self.window as usize) + at))
    }

    pub(crate) fn word(&self, word: Word) -> &AtomicU64 {
        self.memory.word(word as usize)
    }

    pub(crate) fn get(&self, word: Word) -> u64 {
        self.word(word).load(SeqCst)
    }

    pub(crate) fn set(&self, word: Word, value: u64) {
        self.word(word).store(value, SeqCst);
    }

    /// For marks, which never fall.
    pub(crate) fn raise(&self, word: Word, value: u64) {
        self.word(word).fetch_max(value, SeqCst);
    }

    pub(crate) fn count(&self, counter: Counter) {
        self.memory.word(COUNTERS + counter as usize).fetch_add(1, Relaxed);
    }

    pub(crate) fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let read = |counter: Counter| self.memory.word(COUNTERS + counter as usize).load(Relaxed);
        Counter::ALL.iter().map(move |(counter, name)| (*name, read(*counter)))
    }

    /// The crash vector.
    pub(crate) fn boots(&self, acceptors: u16) -> Vec<u32> {
        (0..acceptors.into())
            .map(|at: usize| self.memory.word(BOOTS + at).load(SeqCst) as u32)
            .collect()
    }

    pub(crate) fn merge_boots(&self, boots: &[u32]) {
        for (at, boot) in (BOOTS..SLOTS).zip(boots) {
            self.memory.word(at).fetch_max((*boot).into(), SeqCst);
        }
    }

    /// The nodes that this switch's multicast misses. An acceptor among them gets a 2A of its own,
    /// and a learner a vote.
    pub(crate) fn copies(&self) -> impl Iterator<Item = NodeId> {
        (0..NODE_LIMIT / 64).flat_map(|at| {
            let first = Some(self.memory.word(COPIES + at).load(Relaxed));
            let rests = iter::successors(first, |bits| Some(bits & bits.checked_sub(1)?));
            let rests = rests.take_while(|bits| *bits != 0);
            rests.map(move |bits| NodeId((at * 64) as u16 + bits.trailing_zeros() as u16))
        })
    }

    pub(crate) fn set_copies(&self, nodes: &[NodeId]) {
        for at in 0..NODE_LIMIT / 64 {
            let here = nodes.iter().filter(|node| usize::from(node.0) / 64 == at);
            self.memory
                .word(COPIES + at)
                .store(here.fold(0, |bits, node| bits | 1 << (node.0 % 64)), SeqCst);
        }
    }

    /// The port towards `to`, and whether that is a detour.
    pub(crate) fn route(&self, to: NodeId) -> Option<(Port, bool)> {
        let to = Some(usize::from(to.0)).filter(|to| *to < NODE_LIMIT)?;
        let entry = self.memory.word(ROUTES + to / 2).load(Relaxed) >> (to % 2 * 32);
        Some((Port((entry as u16).checked_sub(1)?), entry & DETOUR != 0))
    }

    pub(crate) fn set_routes(&self, route: impl Fn(NodeId) -> Option<Route>) {
        let entry = |to: usize| {
            route(NodeId(to as u16))
                .map_or(0, |it| (u64::from(it.port.0) + 1) | (u64::from(it.detour) * DETOUR))
        };
        for at in 0..NODE_LIMIT / 2 {
            let (word, pair) =
                (self.memory.word(ROUTES + at), entry(2 * at) | entry(2 * at + 1) << 32);
            // Few change, and a store costs far more than a load.
            if word.load(SeqCst) != pair {
                word.store(pair, SeqCst);
            }
        }
    }

    /// Frees the slots that a killed process held. No pipeline may be running.
    pub(crate) fn unlock_all(&self) {
        for index in 0..self.slots {
            drop(Slot { registers: self, index });
        }
    }

    /// The instances that hold a slot.
    pub(crate) fn tags(&self) -> impl Iterator<Item = Instance> {
        let tag = |index: usize| self.memory.word(SLOTS + index * SLOT_WORDS + Field::Tag as usize);
        (0..self.slots).map(move |at| Instance(tag(at).load(SeqCst))).filter(|it| it.0 > 0)
    }

    /// A slot's `rnd` and vote, unless `instance` loses it meanwhile. Taking the lock would cost
    /// the pipeline a vote, so this reads until nothing has changed.
    pub(crate) fn peek(&self, instance: Instance) -> Option<SlotContents> {
        let slot = ManuallyDrop::new(Slot { registers: self, index: self.index(instance)? });
        let read = || {
            let cell = slot.field(Field::Cell).load(SeqCst);
            let vote = (cell > 0).then(|| {
                let (field, at) = slot.cell(cell);
                let word = slot.field(field).load(SeqCst);
                let len = (word as u32 as usize).min(self.stride);
                let bytes =
                    (at / 8..).flat_map(|at| self.memory.word(at).load(SeqCst).to_ne_bytes());
                (Round((word >> 32) as u32), bytes.take(len).collect())
            });
            let rnd = slot.round();
            (slot.field(Field::Tag).load(SeqCst) == instance.0).then_some(SlotContents {
                instance,
                rnd,
                vote,
            })
        };
        iter::repeat_with(|| (read(), read())).find(|(first, second)| first == second)?.0
    }

    fn index(&self, instance: Instance) -> Option<usize> {
        Some(self.first + instance.0.checked_rem(self.window)? as usize)
    }

    /// Takes the slot of `instance`, unless another CPU holds it.
    pub(crate) fn lock(&self, instance: Instance) -> Option<Slot<'_>> {
        let index = self.index(instance)?;
        let lock = self.memory.word(SLOTS + index * SLOT_WORDS);
        lock.compare_exchange(0, 1, SeqCst, SeqCst).is_ok().then(|| Slot { registers: self, index })
    }
}

#[derive(Clone, Copy)]
enum Field {
    Lock,
    Tag,
    Round,
    /// Which of the two cells holds the vote, from 1; 0 for none.
    Cell,
    /// For each cell, `vrnd` above the value's length.
    FirstVote,
    SecondVote,
}

/// One instance's `rnd`, `vrnd` and value, held until dropped.
pub(crate) struct Slot<'a> {
    registers: &'a Registers,
    index: usize,
}

impl Slot<'_> {
    fn field(&self, field: Field) -> &AtomicU64 {
        self.registers.memory.word(SLOTS + self.index * SLOT_WORDS + field as usize)
    }

    /// A cell's vote field, and where its value is.
    fn cell(&self, cell: u64) -> (Field, usize) {
        let Registers { values, stride, slots, .. } = *self.registers;
        match cell {
            1 => (Field::FirstVote, values + self.index * stride),
            _ => (Field::SecondVote, values + (slots + self.index) * stride),
        }
    }

    /// Hands the slot to `instance` if it still holds a trimmed one.
    pub(crate) fn claim(&self, instance: Instance) {
        if self.field(Field::Tag).load(SeqCst) != instance.0 {
            self.field(Field::Cell).store(0, Release);
            self.field(Field::Round).store(0, Release);
            self.field(Field::Tag).store(instance.0, Release);
        }
    }

    pub(crate) fn round(&self) -> Round {
        Round(self.field(Field::Round).load(SeqCst) as u32)
    }

    pub(crate) fn set_round(&self, round: Round) {
        self.field(Field::Round).store(round.0.into(), Release);
    }

    /// `vrnd` and the value; round 0 and nothing before any vote.
    pub(crate) fn vote(&self) -> (Round, Vec<u8>) {
        let cell = self.field(Field::Cell).load(SeqCst);
        if cell == 0 {
            return (Round(0), Vec::new());
        }
        let (field, at) = self.cell(cell);
        let word = self.field(field).load(SeqCst);
        (Round((word >> 32) as u32), self.registers.memory.read(at, word as u32 as usize))
    }

    /// Fills the spare cell and then switches to it, so that a kill leaves one whole vote.
    pub(crate) fn set_vote(&self, round: Round, value: &[u8]) {
        let spare = if self.field(Field::Cell).load(SeqCst) == 1 { 2 } else { 1 };
        let (field, at) = self.cell(spare);
        self.registers.memory.write(at, value);
        self.field(field).store(u64::from(round.0) << 32 | value.len() as u64, Release);
        self.field(Field::Cell).store(spare, Release);
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.field(Field::Lock).store(0, Release);
    }
}
