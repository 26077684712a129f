//! One test for each rule of the paper's listings, and for each that paxlab adds to them.

use std::mem;
use std::sync::atomic::Ordering::SeqCst;

use paxlab_wire::internal::{Config, Header, Instance, Kind, Message, Round, Term, Time};

use super::fixture::{Role, config, exposed, header, layout, params};
use crate::agent::acceptor::claim;
use crate::counters::Counter::{self, *};
use crate::memory::Memory;
use crate::pipeline::{acceptor, coordinator};
use crate::registers::{Registers, SLOT_WORDS, SLOTS, Word};
use crate::switch::Switch;

const WINDOW: u64 = 4;

struct Stages {
    config: Config,
    registers: Registers,
    memory: Memory,
}

impl Stages {
    fn new(control: bool) -> Stages {
        let config = config(Role::Colocated, params(layout([16, 8, 0], 8, false), WINDOW, control));
        let (registers, memory) = exposed(&config);
        Switch::new(&config, registers.clone(), Time(0), 0);
        Stages { config, registers, memory }
    }

    fn restart(&mut self) {
        self.config.boot = Some(self.config.boot_count() + 1);
        Switch::new(&self.config, self.registers.clone(), Time(0), 0);
    }

    fn open(&self, round: u32, next: u64, limit: u64) {
        coordinator::open(&self.registers, Round(round), Instance(next), Instance(limit));
    }

    /// The instance and round that a request gets.
    fn stamp(&self, round: u32) -> Result<(u64, u32), Counter> {
        coordinator::stamp(&self.registers, &self.config.params, header(Kind::Accept, 999, round))
            .map(|Header { instance, round, .. }| (instance.0, round.0))
    }

    /// `vrnd` and the value of the 1B.
    fn prepare(&self, instance: u64, round: u32) -> Result<(u32, String), Counter> {
        let prepare = header(Kind::Prepare, instance, round);
        acceptor::promise(&self.registers, &self.config.params, prepare)
            .map(|(header, value)| (header.vround.0, String::from_utf8(value).unwrap()))
    }

    fn accept(&self, instance: u64, round: u32, value: &str) -> Result<(), Counter> {
        let accept = header(Kind::Accept, instance, round);
        acceptor::vote(&self.registers, &self.config.params, accept, value.as_bytes())
            .map(|vote| assert_eq!(vote, header(Kind::Vote, instance, round)))
    }

    /// The trim mark and highest vote of the grant, if there is one.
    fn claim(&self, term: u32, nonce: u64) -> Option<(u64, u64)> {
        match claim(&self.registers, 3, Term(term), nonce, &[]) {
            Message::Grant { trim, high, .. } => Some((trim.0, high.0)),
            _ => None,
        }
    }
}

#[test]
fn the_coordinator_stamps_consecutive_instances_and_its_round() {
    let stages = Stages::new(true);
    stages.open(6, 10, 20);
    assert_eq!([0; 3].map(|round| stages.stamp(round)), [Ok((10, 6)), Ok((11, 6)), Ok((12, 6))]);
}

#[test]
fn the_listings_coordinator_writes_only_the_instance_and_stops_after_the_window() {
    let mut stages = Stages::new(false);
    assert_eq!([0, 9].map(|round| stages.stamp(round)), [Ok((1, 0)), Ok((2, 9))]);
    stages.restart();
    assert_eq!(
        [0; 3].map(|round| stages.stamp(round)),
        [Ok((3, 0)), Ok((4, 0)), Err(OutOfInstances)]
    );
}

#[test]
fn a_coordinator_restarts_closed() {
    let mut stages = Stages::new(true);
    stages.open(2, 1, 4);
    stages.restart();
    assert_eq!(stages.stamp(0), Err(NotLeading));
}

#[test]
fn a_request_with_a_round_is_dropped_and_takes_no_instance() {
    let stages = Stages::new(true);
    stages.open(2, 1, 4);
    assert_eq!([2, 0].map(|round| stages.stamp(round)), [Err(BadRound), Ok((1, 2))]);
}

#[test]
fn a_stray_request_gets_no_vote() {
    let stages = Stages::new(true);
    assert_eq!(stages.accept(1, 0, "v"), Err(BadRound));
    assert_eq!(stages.prepare(1, 0), Err(BadRound));
}

#[test]
fn a_full_window_drops_a_request_before_stamping_it() {
    let stages = Stages::new(true);
    stages.open(2, 4, 4);
    assert_eq!([0; 2].map(|round| stages.stamp(round)), [Ok((4, 2)), Err(WindowFull)]);
    stages.registers.raise(Word::Limit, 5);
    assert_eq!(stages.stamp(0), Ok((5, 2)));
}

#[test]
fn instances_never_wrap() {
    for (bits, last) in [(16, 0xffff), (32, 0xffff_ffff), (64, u64::MAX - 1)] {
        let mut stages = Stages::new(true);
        stages.config.params.layout.instance_bits = bits;
        stages.open(2, last, u64::MAX);
        let stamps = [0; 3].map(|round| stages.stamp(round));
        assert_eq!(stamps, [Ok((last, 2)), Err(OutOfInstances), Err(OutOfInstances)]);
    }
}

#[test]
fn a_range_promise_covers_every_instance() {
    let stages = Stages::new(true);
    stages.accept(2, 2, "v").unwrap();
    assert_eq!(stages.claim(2, 77), Some((0, 2)));
    for instance in 1..=WINDOW {
        assert_eq!(stages.accept(instance, 3, "w"), Err(StaleRound));
        assert_eq!(stages.prepare(instance, 3), Err(StaleRound));
        assert_eq!(stages.accept(instance, 4, "w"), Ok(()));
    }
}

#[test]
fn a_slots_round_binds_that_instance_alone() {
    let stages = Stages::new(true);
    stages.accept(1, 2, "v").unwrap();
    assert_eq!(stages.prepare(1, 5), Ok((2, "v".into())));
    assert_eq!(stages.accept(1, 4, "w"), Err(StaleRound));
    assert_eq!(stages.prepare(1, 3), Err(StaleRound));
    assert_eq!(stages.accept(2, 4, "w"), Ok(()));
    assert_eq!(stages.accept(2, 2, "v"), Err(StaleRound));
    assert_eq!(stages.accept(1, 5, "v"), Ok(()));
}

#[test]
fn a_trimmed_instance_never_reads_as_unused() {
    let stages = Stages::new(true);
    stages.accept(1, 2, "v").unwrap();
    stages.registers.raise(Word::Trim, 1);
    assert_eq!(stages.prepare(1, 3), Err(OutsideWindow));
    stages.accept(1 + WINDOW, 2, "w").unwrap();
    assert_eq!(stages.prepare(1, 3), Err(OutsideWindow));
    assert_eq!(stages.accept(1, 3, "x"), Err(OutsideWindow));
    assert_eq!(stages.prepare(1 + WINDOW, 3), Ok((2, "w".into())));
}

#[test]
fn the_ring_reuses_a_slot_only_after_a_trim_and_then_blank() {
    let stages = Stages::new(true);
    stages.accept(1, 9, "v").unwrap();
    assert_eq!(stages.accept(1 + WINDOW, 9, "w"), Err(OutsideWindow));
    assert_eq!(stages.prepare(1, 9), Ok((9, "v".into())));
    stages.registers.raise(Word::Trim, 1);
    assert_eq!(stages.prepare(1 + WINDOW, 3), Ok((0, String::new())));
}

#[test]
fn a_kill_in_the_middle_of_a_vote_leaves_the_earlier_one_whole() {
    // Both cells get a turn as the spare.
    for earlier_votes in 1..=2 {
        let mut stages = Stages::new(true);
        (0..earlier_votes).for_each(|_| stages.accept(1, 2, "old").unwrap());
        let cell = SLOTS + SLOT_WORDS + 3;
        let before = stages.memory.word(cell).load(SeqCst);
        let slot = stages.registers.lock(Instance(1)).unwrap();
        slot.set_round(Round(4));
        slot.set_vote(Round(4), b"newer");
        // The kill comes just before the last write, and nobody unlocks.
        stages.memory.word(cell).store(before, SeqCst);
        mem::forget(slot);
        assert_eq!(stages.prepare(1, 5), Err(Contended));
        stages.restart();
        assert_eq!(stages.prepare(1, 5), Ok((2, "old".into())));
    }
}

#[test]
fn a_wiped_acceptor_answers_nothing() {
    let mut stages = Stages::new(true);
    (stages.registers, stages.memory) = exposed(&stages.config);
    stages.restart();
    assert_eq!(stages.prepare(1, 3), Err(NotJoined));
    assert_eq!(stages.accept(1, 2, "v"), Err(NotJoined));
}

#[test]
fn a_grant_repeats_only_to_the_same_nonce() {
    let mut stages = Stages::new(true);
    assert!(stages.claim(2, 77).is_some());
    stages.restart();
    let claims = [(2, 77), (2, 78), (1, 77), (3, 78), (2, 77)];
    let granted = claims.map(|(term, nonce)| stages.claim(term, nonce).is_some());
    assert_eq!(granted, [true, false, false, true, false]);
}
