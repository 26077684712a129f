//! The kernel datapath on two CPUs at once, against an agent in user space.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Barrier, Mutex};
use std::thread;

use fastrand::Rng;
use paxlab_wire::internal::{Header, Instance, Kind, Message, Port, Round, Target, Term};

use super::fixture::{
    LEADER, PORTS, PROPOSER, Role, announce, config, counted, header, layout, params, parse, paxos,
};
use super::testbed::{Testbed, cpus, skip, with_links};
use crate::agent::acceptor::claim;
use crate::counters::Counter;
use crate::pipeline::{acceptor, coordinator};
use crate::registers::Word;

const FRAMES_PER_CPU: u64 = 60_000;

/// On each of two CPUs, sends `frame`s and takes turns as the one `agent`, which thus runs while
/// the program runs on the other. Returns what `read` makes of each frame that the switch sent.
fn race<T: Send>(
    testbed: &Testbed,
    frame: impl Fn(&mut Rng) -> Vec<u8> + Sync,
    agent: impl FnMut(&mut Rng) + Send,
    read: impl Fn(&[u8]) -> T + Sync,
) -> Vec<T> {
    let (agent, start, listener) = (Mutex::new(agent), Barrier::new(2), testbed.listen());
    let run = |cpu: usize| {
        start.wait();
        let (mut tap, mut rng, mut seen) =
            (testbed.tap(cpu), Rng::with_seed(cpu as u64), Vec::new());
        for step in 1..=FRAMES_PER_CPU {
            tap.send(Port(3), &frame(&mut rng));
            if let Ok(mut agent) = agent.try_lock() {
                agent(&mut rng);
            }
            if step % 100 == 0 {
                tap.settle();
                seen.extend(tap.output(&listener).iter().map(|(_, frame)| read(frame)));
            }
        }
        seen
    };
    thread::scope(|scope| {
        let threads = [scope.spawn(|| run(0)), scope.spawn(|| run(1))];
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

fn on_two_cpus(test: impl FnOnce(&Testbed) + Send) {
    if cpus().len() < 2 { skip("a race takes two CPUs") } else { with_links(PORTS, test) }
}

/// A value repeats one record, so that a mixture of two shows. Returns the record's trim mark.
fn check_value(value: &[u8], instance: Instance, round: Round) -> u64 {
    assert!(value.chunks(32).all(|record| record == &value[..32]), "a torn value: {value:?}");
    let field = |at: usize| u64::from_ne_bytes(value[8 * at..][..8].try_into().unwrap());
    assert_eq!((value.len(), field(0), field(1)), (1024, instance.0, round.0.into()));
    field(2)
}

#[test]
fn votes_race_promises_and_trims() {
    on_two_cpus(|testbed| {
        let config = config(Role::Acceptor, params(layout([64, 32, 0], 1024, true), 8, true));
        let (layout, to) = (&config.params.layout, Target::Node { to: config.id, via: config.id });
        let (registers, _, _datapath) = testbed.start(&config, &testbed.pins());
        let (newest, mut grants, mut values_read) = (AtomicU64::new(1), BTreeMap::new(), 0);
        let round = || registers.get(Word::Promise).max(2);
        let accept = |rng: &mut Rng| {
            let trim = registers.get(Word::Trim);
            // New instances test the grant, the newest one the lock, and old ones the trim mark.
            let instance = match rng.u8(..8) {
                0 => trim.saturating_sub(1) + rng.u64(..3),
                1..4 => newest.load(SeqCst),
                _ => newest.fetch_add(1, SeqCst) + 1,
            };
            let round = round();
            let value =
                [instance, round, trim, rng.u64(..)].map(u64::to_ne_bytes).concat().repeat(32);
            paxos(layout, LEADER, to, header(Kind::Accept, instance, round as u32), &value)
        };
        let agent = |rng: &mut Rng| {
            let instance = newest.load(SeqCst);
            registers.raise(Word::Trim, instance.saturating_sub(rng.u64(1..5)));
            let prepare = header(Kind::Prepare, instance, round() as u32);
            match acceptor::promise(&registers, &config.params, prepare) {
                Ok((Header { vround, .. }, value)) if vround != Round(0) => {
                    check_value(&value, prepare.instance, vround);
                    values_read += 1;
                }
                _ => {}
            }
            if rng.bool() {
                let term = Term(round() as u32 / 2 + 1);
                let Message::Grant { high, .. } = claim(&registers, 3, term, 1, &[]) else {
                    panic!("term {term} was refused");
                };
                grants.insert(term.pipeline_round(), high);
            }
        };
        let votes = race(testbed, accept, agent, |frame| {
            let (vote, value) = parse(layout, frame);
            let trim = check_value(value, vote.instance, vote.round);
            assert!(vote.instance.0 > trim, "{vote:?} was sent after a trim to {trim}");
            vote
        });
        for vote in &votes {
            // The mark never falls, so the first later grant stands for them all.
            if let Some((round, high)) = grants.range(Round(vote.round.0 + 1)..).next() {
                assert!(vote.instance <= *high, "round {round} was granted at {high}: {vote:?}");
            }
        }
        assert!(grants.values().is_sorted());
        assert_eq!(votes.len() as u64, counted(&registers, Counter::Votes));
        assert!(!votes.is_empty() && values_read > 0);
        assert!(counted(&registers, Counter::OutsideWindow) > 0);
        let [stale, contended] =
            [Counter::StaleRound, Counter::Contended].map(|c| counted(&registers, c));
        let (votes, grants) = (votes.len(), grants.len());
        announce(&format!(
            "{votes} votes, {grants} grants, {stale} overtaken, {contended} contended"
        ));
    });
}

#[test]
fn stamping_races_opening_and_closing() {
    on_two_cpus(|testbed| {
        let mut config = config(Role::Coordinator, params(layout([32, 32, 0], 8, true), 8, true));
        config.tables.as_mut().unwrap().phases.insert(LEADER, vec![Port(1)]);
        let (layout, request) = (&config.params.layout, header(Kind::Accept, 0, 0));
        let (registers, _, _datapath) = testbed.start(&config, &testbed.pins());
        let (mut ranges, mut by_process) = (BTreeMap::new(), Vec::new());
        let agent = |rng: &mut Rng| match rng.u8(..8) {
            0 => coordinator::close(&registers),
            // The ranges overlap, so a stamp that mixes two terms soon repeats another.
            1..5 => {
                let (round, next) = (Round(2 * ranges.len() as u32 + 2), rng.u64(1..8));
                ranges.insert(round, Instance(next)..=Instance(next + 4));
                coordinator::open(&registers, round, Instance(next), Instance(next + 4));
            }
            _ => by_process.extend(coordinator::stamp(&registers, &config.params, request)),
        };
        let frame = paxos(layout, PROPOSER, Target::Group, request, b"v");
        let by_kernel = race(testbed, |_| frame.clone(), agent, |frame| parse(layout, frame).0);
        assert_eq!(by_kernel.len() as u64, counted(&registers, Counter::Stamped));
        assert!(!by_kernel.is_empty() && !by_process.is_empty());
        let mut stamps: Vec<_> =
            by_kernel.iter().chain(&by_process).map(|h| (h.round, h.instance)).collect();
        stamps.sort_unstable();
        assert_eq!(stamps.windows(2).find(|pair| pair[0] == pair[1]), None);
        assert_eq!(stamps.iter().find(|(round, instance)| !ranges[round].contains(instance)), None);
        announce(&format!("{} stamps in {} terms", stamps.len(), ranges.len()));
    });
}
