//! Generated runs, as `chaos --sim` makes them.

use std::ops::Range;
use std::time::Duration;

use paxlab_hosts::internal::Medium;

use super::story::{source, survivors};
use crate::backend::Backend;
use crate::scenario::Scenario;
use crate::scenario::chaos::{Campaign, Options, Trial, shrink};
use crate::scenario::runner::simulate;
use crate::topology::source::Source;

fn trial(source: &Source, seed: u64, vary: bool) -> Trial {
    let options = Options { simulated: true, vary, ..Options::default() };
    Campaign::new(Some(source.clone()), options).unwrap().trial(seed).unwrap()
}

fn failure(scenario: &Scenario) -> Option<String> {
    simulate(scenario, &mut |_, _| ()).0.error.map(|error| error.message)
}

#[test]
fn one_seed_fixes_a_whole_run() {
    // Every byte of every log and history, times included, and the number of events.
    let trace = |seed: u64| {
        let scenario = trial(&source("five", ""), seed, true).with_ending().unwrap();
        let (outcome, sim) = simulate(&scenario, &mut |_, _| ());
        let mut sim = sim.unwrap();
        let records = sim.records().unwrap();
        let records = records.all().flat_map(|record| {
            record.medium.segments().unwrap().into_iter().map(|(_, span)| {
                let mut bytes = vec![0; (span.end - span.start) as usize];
                record.medium.read(&mut bytes, span.start).unwrap();
                bytes
            })
        });
        (
            records.collect::<Vec<_>>(),
            Vec::from_iter(
                outcome.transcript.into_iter().map(|(step, printed)| (step.to_string(), printed)),
            ),
            sim.queue.made,
            sim.now,
        )
    };
    for seed in 0..4 {
        let first = trace(seed);
        assert!(first == trace(seed), "seed {seed} ran differently");
        assert!(first.0 != trace(seed + 1).0, "seed {seed} ran like the next");
    }
}

#[test]
fn generated_faults_break_and_stall_nothing() {
    for (name, first) in survivors().zip((0..).step_by(1000)) {
        for seed in first..first + 30 {
            let scenario = trial(&source(name, ""), seed, true).with_ending().unwrap();
            assert_eq!(failure(&scenario), None, "paxlab chaos {name} --sim --vary --seed {seed}");
        }
    }
}

fn on_random_topologies(seeds: Range<u64>) -> impl Iterator<Item = Scenario> {
    seeds.map(|seed| {
        let options = Options { simulated: true, vary: seed % 2 == 1, ..Options::default() };
        Campaign::new(None, options).unwrap().trial(seed).unwrap().with_ending().unwrap()
    })
}

#[test]
fn random_topologies_break_and_stall_nothing() {
    for scenario in on_random_topologies(0..400) {
        assert_eq!(failure(&scenario), None, "{}{}", scenario.source.text, scenario.to_yaml());
    }
}

#[test]
fn without_rerouting_chaos_fails() {
    let failures = on_random_topologies(0..100).filter_map(|mut scenario| {
        scenario.topology.params.hello = Duration::ZERO;
        failure(&scenario)
    });
    let stalls = failures.filter(|message| message.contains("no decision through")).count();
    assert!(stalls >= 3, "only {stalls} of 100 stalled");
}

#[test]
fn an_unsafe_rejoin_is_found_and_shrunk() {
    for name in ["fig2", "failover"] {
        let source = source(name, "rejoin: unsafe");
        let fails = |trial: &Trial| failure(&trial.clone().with_ending().unwrap()).is_some();
        let found = (0..100).map(|seed| trial(&source, seed, false)).find(fails).expect(name);
        let shrunk = shrink(found).unwrap();
        assert!(shrunk.steps.len() <= 12, "{}", shrunk.to_yaml());
        assert!(failure(&shrunk).unwrap().contains("the check failed"), "{}", shrunk.to_yaml());
    }
}
