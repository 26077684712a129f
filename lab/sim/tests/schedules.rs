//! Ten schedules that break simpler designs. A, B and C are acceptors, X and Y coordinators.

use std::time::Duration;

use paxlab_wire::internal::{Instance, Kind, Port, Term};

use super::story::{A, B, C, Fate, L1, L2, Story, X, Y, says};
use crate::backend::Backend;

/// A and B choose v unheard. Then B is wiped, A is cut off, and X stands for a new term.
fn forget_a_choice(settings: &str) -> Story {
    let mut story = Story::new(settings);
    story.lose(|hop| hop.to == C || hop.is(Kind::Vote));
    story.undecided("submit v --timeout 2ms");
    assert_eq!(story.voters("v"), [A, B]);
    story.lose_nothing();
    story.run("partition acceptor1; restart acceptor2 --wipe; restart coordinator1");
    story
}

#[test]
fn a_wiped_acceptor_that_votes_at_once_lets_two_values_be_chosen() {
    let mut story = forget_a_choice("rejoin: unsafe");
    assert_eq!(story.run("submit w"), "instance 1: w");
    assert_eq!(story.voters("w"), [B, C]);
    let verdict = story.verdict().to_string();
    assert!(verdict.contains("instance 1: two values were chosen"), "{verdict}");
}

#[test]
fn a_wiped_acceptor_waits_for_those_that_remember() {
    let mut story = forget_a_choice("");
    assert!(story.undecided("submit w --timeout 1s").contains("acceptor2: wiped"));
    assert!(story.voters("w").is_empty());
    story.ends_well();
    assert_eq!(story.log()[&1], "v");
}

#[test]
fn a_grant_from_before_a_wipe_does_not_count() {
    let mut story = Story::new("");
    story.run("kill coordinator2");
    story.lose(|hop| hop.between(X, C) || (hop.between(X, B) && says!(hop, Claim { .. })));
    for _ in 2..=9 {
        story.run("restart coordinator1");
        story.sleep(5);
    }
    assert_eq!(story.senders(|hop| says!(hop, Claim { term: Term(9), .. })), [X]);
    assert_eq!(story.senders(|hop| says!(hop, Grant { .. })), [A]);
    story.run("pause coordinator1; restart acceptor1 --wipe; restart coordinator2");
    story.run("wait --leader coordinator2; restart acceptor2 --wipe; wait");
    assert!(story.term_of(Y).unwrap() < 9);

    story.lose(|hop| hop.between(Y, B) || hop.between(X, A) || hop.between(X, C));
    assert_eq!(story.run("submit v"), "instance 1: v");
    assert_eq!(story.voters("v"), [A, C]);
    story.run("resume coordinator1");
    story.sleep(100);
    let blank_grants =
        story.senders(|hop| hop.to == X && says!(hop, Grant { high: Instance(0), .. }));
    assert_eq!(blank_grants, [A, B], "a majority, and neither grant knows of v");
    assert_eq!(story.counter(X, "terms_won"), 0);
    story.ends_well();
}

#[test]
fn a_restarted_leader_repairs_in_a_new_round() {
    let mut story = Story::new("");
    story.lose(|hop| match hop.round() {
        2 => hop.is(Kind::Accept) && hop.to != C,
        3 => hop.to == C || (hop.is(Kind::Accept) && hop.to == B),
        _ => false,
    });
    story.undecided("submit v --timeout 2ms");
    story.sleep(30);
    assert_eq!(story.voters("v"), [C]);
    assert_eq!(story.senders(|hop| hop.is(Kind::Vote) && hop.request().is_none()), [A]);

    story.lose(|hop| hop.between(X, A));
    story.run("restart coordinator1; submit w");
    assert_eq!(story.log()[&1], "v");
    let repairs = story.seen(|hop| hop.is(Kind::Accept) && hop.round() % 2 == 1);
    let mut proposed: Vec<_> = repairs.iter().map(|hop| (hop.round(), hop.request())).collect();
    proposed.dedup();
    assert_eq!(proposed, [(3, None), (5, Some("v"))]);
    story.ends_well();
}

#[test]
fn one_acceptor_is_no_majority_however_often_it_is_heard() {
    // Learners know a voter by its interface in the first, and by its id in the second.
    for (topology, leader) in [("failover", X), ("demux", "coordinator")] {
        let mut story = Story::on(topology, "");
        story.run("kill acceptor2 acceptor3");
        for interface in story.node(A).interfaces {
            story.run(&format!("link {A} {} --duplicate 100%", interface.peer));
        }
        story.undecided("submit v --timeout 15ms");
        assert!(story.counter(L1, "received_2b") >= 2);
        let promise = story.seen(|hop| hop.is(Kind::Promise)).pop().expect("a repair has begun");
        let node = story.node(leader);
        for port in 0..node.interfaces.len() {
            story.sim.run(node.id, Some((Port(port as u16), &promise.frame)));
        }
        story.sleep(50);
        assert!(story.seen(|hop| hop.is(Kind::Accept) && hop.round() == 3).is_empty());
        assert_eq!([story.applied(L1), story.applied(L2)], [0, 0]);
        story.run("restart acceptor2");
        story.ends_well();
    }
}

#[test]
fn a_learner_that_hears_one_acceptor_keeps_up() {
    let mut story = Story::new("window: 8");
    story.run("link learner2 acceptor1 down; link learner2 acceptor2 down");
    story.run("load --count 100 --no-pack --strict; wait");
    assert!(story.applied(L2) >= 100);
    assert_eq!(
        story.counter(L2, "received_2b"),
        story.counter(C, "sent_2b") - story.counter(X, "repaired")
    );
    assert!(story.counter(L2, "repaired") + story.counter(L2, "copied") >= 100);
    story.ends_well();
}

#[test]
fn learners_that_hear_no_majority_are_told_the_decision() {
    let mut story = Story::new("");
    story.lose(|hop| hop.between(X, C) || hop.between(A, L1) || hop.between(A, L2));
    assert_eq!(story.run("submit v"), "instance 1: v");
    let heard = story.senders(|hop| hop.is(Kind::Vote) && hop.to != X && hop.fate == Fate::Pass);
    assert_eq!(heard, [B]);
    assert_eq!(story.senders(|hop| says!(hop, Decision { .. })), [X]);
    assert_eq!(story.term_of(X), Some(1));
    story.ends_well();
}

#[test]
fn a_promise_to_a_dead_candidate_is_outbid() {
    let mut story = Story::new("");
    story.lose(|hop| hop.to != A && says!(hop, Claim { .. }));
    story.run("pause coordinator1");
    story.sleep(250);
    assert_eq!(story.senders(|hop| hop.to == Y && says!(hop, Grant { .. })), [A]);
    story.lose_nothing();
    story.run("kill coordinator2 acceptor2; resume coordinator1");
    assert_eq!(story.term_of(X), Some(1));
    story.run("submit v");
    assert!(story.counter(A, "drop_stale_round") > 0);
    assert_eq!((story.term_of(X), story.voters("v")), (Some(3), vec![A, C]));
    story.ends_well();
}

#[test]
fn a_new_leader_adopts_the_highest_trim_mark() {
    let mut story = Story::new("pad: false");
    story.run("partition acceptor3; load --count 5000 --no-pack --size 8 --strict");
    story.sleep(100);
    story.run("kill acceptor2; restart coordinator1; heal");
    assert_eq!(story.run("submit v"), "instance 5001: v");
    assert_eq!(story.senders(|hop| says!(hop, Grant { trim: Instance(5000), .. })), [A]);
    assert_eq!(story.senders(|hop| says!(hop, Grant { trim: Instance(0), .. })), [C]);
    assert_eq!(story.voters("v"), [A, C]);
    story.ends_well();
}

#[test]
fn acceptors_wiped_in_turn_rejoin_under_an_idle_leader() {
    let mut story = Story::new("");
    story.run("submit v");
    for (acceptor, term) in [(A, 2), (B, 3)] {
        story.sleep(1000);
        story.run(&format!("restart {acceptor} --wipe"));
        assert_eq!(story.node(acceptor).voting, Some(false));
        story.run("wait --timeout 200ms");
        assert_eq!(story.term_of(X), Some(term));
    }
    assert_eq!(story.run("kill acceptor3; submit w"), "instance 2: w");
    assert_eq!(story.voters("w"), [A, B]);
    story.ends_well();
}

#[test]
fn a_request_decided_twice_runs_once() {
    let mut story = Story::new("");
    story.lose(|hop| says!(hop, Reply(_)));
    let proposer = story.node("proposer1").id;
    let answer = story.sim.submit(proposer, b"v".into(), Duration::from_secs(5));
    story.sleep(5);
    assert_eq!(story.senders(|hop| hop.fate == Fate::Lose), [L1, L2]);
    story.run("kill coordinator1");
    story.lose_nothing();
    story.sleep(1000);
    assert_eq!(answer.try_recv().unwrap().unwrap(), (1, b"v".into()));
    assert_eq!(story.senders(|hop| hop.is(Kind::Vote) && hop.round() == 4), [A, B, C]);
    assert_eq!((story.applied(L1), story.counter(L1, "executed")), (2, 1));
    story.ends_well();
}
