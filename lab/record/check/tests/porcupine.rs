//! The kv verdict beside that of porcupine-rs, which searches for an order and never sees a log.

use std::collections::BTreeMap;

use fastrand::Rng;
use porcupine_rs::{Model, Operation, check_operations};
use serde_json::{Value, json};

use super::*;
use crate::backend::Backend;
use crate::record::check::history::History;
use crate::scenario::chaos::{Campaign, Options};
use crate::scenario::runner::simulate;
use crate::topology::source::Source;

#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = Option<String>;
    /// The request, and the response if there was one.
    type Op = (Vec<String>, Option<Value>);
    type Metadata = ();

    fn partition_operations(history: &[Operation<Register>]) -> Vec<Vec<Operation<Register>>> {
        let mut by_key: BTreeMap<&str, Vec<_>> = BTreeMap::new();
        history.iter().for_each(|operation| {
            by_key.entry(&operation.op.0[1]).or_default().push(operation.clone())
        });
        by_key.into_values().collect()
    }

    fn init() -> Option<String> {
        None
    }

    fn step(state: &Option<String>, (words, response): &Self::Op) -> (bool, Option<String>) {
        let (result, state) = match words[0].as_str() {
            "get" => (json!(state), state.clone()),
            "cas" if state.as_ref() != Some(&words[2]) => (json!(false), state.clone()),
            _ => (json!(true), words.last().cloned()),
        };
        (response.as_ref().is_none_or(|response| *response == result), state)
    }
}

fn linearizable(requests: &[Request]) -> bool {
    let operation = |Request { payload, start, answer }: &Request| Operation::<Register> {
        client_id: None,
        call_time: *start as i64,
        return_time: answer.as_ref().map_or(i64::MAX, |answer| answer.0 as i64),
        op: (
            serde_json::from_slice(payload).unwrap(),
            answer.as_ref().map(|answer| serde_json::from_slice(&answer.2).unwrap()),
        ),
        metadata: None,
    };
    check_operations(&requests.iter().map(operation).collect::<Vec<_>>())
}

/// The acknowledged requests of a simulated run under faults, in the order of its log.
fn simulated(seed: u64) -> Option<Vec<Request>> {
    let duration = Some(std::time::Duration::from_secs(1));
    let options = Options { duration, simulated: true, ..Options::default() };
    let trial = Campaign::new(Source::shipped("kv").ok(), options).unwrap().trial(seed);
    let (outcome, sim) = simulate(&trial.unwrap().with_ending().unwrap(), &mut |_, _| ());
    assert_eq!(outcome.error, None);
    let mut requests = Vec::new();
    for (record, size) in sim.unwrap().records().unwrap().histories {
        let mut history = History::new(&record);
        while let Some(batch) = history.take_next(size).unwrap() {
            requests.extend(batch.operations().map(|operation| {
                let answer = operation.answer.map(|(instance, response)| {
                    (operation.end.unwrap().0, instance.0, response.to_vec())
                });
                Request { payload: operation.request.into(), start: operation.start.0, answer }
            }));
        }
    }
    // Each request with no answer doubles the search.
    if requests.iter().filter(|request| request.answer.is_none()).count() < 40 {
        assert!(linearizable(&requests), "seed {seed}");
    }
    requests.sort_by_key(|request| request.answer.as_ref().map(|answer| answer.1));
    for (request, instance) in requests.iter_mut().zip(1..) {
        request.answer.as_mut()?.1 = instance;
    }
    Some(requests)
}

#[test]
fn both_pass_good_histories_and_whatever_porcupine_refuses_the_checker_does() {
    let (mut rng, mut refused) = (Rng::with_seed(1), [0; 2]);
    for requests in (0..40).filter_map(simulated).take(10) {
        let honest = Story::new(App::Kv, requests);
        assert!(honest.verdict().ok);
        for doctoring in (0..2).cycle().take(60) {
            let mut story = honest.clone();
            let [one, other] = [(); 2].map(|()| rng.usize(..story.requests.len()));
            let Request { start, answer, .. } = story.requests[other].clone();
            let (request, (end, _, response)) = (&mut story.requests[one], answer.unwrap());
            match doctoring {
                0 => request.answer.as_mut().unwrap().2 = response,
                _ => (request.start, request.answer.as_mut().unwrap().0) = (start, end),
            }
            // The checker is the stricter: it holds the history to the one order that was logged.
            if !linearizable(&story.requests) {
                assert!(!story.verdict().ok, "request {one} took after {other}");
                refused[doctoring] += 1;
            }
        }
    }
    assert!(refused.iter().all(|count| *count > 20), "too few doctored histories: {refused:?}");
}
