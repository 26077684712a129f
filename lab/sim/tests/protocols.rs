//! The protocols beside the classic one: their safeguards, and how they get back to speed.

use paxlab_wire::internal::Kind;

use super::story::{A, B, C, Fate, Hop, Story, says};
use crate::record::violation::ViolationKind;

const D: &str = "acceptor4";
const REPLICAS: [&str; 3] = ["replica1", "replica2", "replica3"];

fn is_request(hop: &Hop) -> bool {
    hop.is(Kind::Accept) && hop.round() == 0
}

/// Has only `these` get a request, which nobody answers in time.
fn request_reaches(story: &mut Story, these: &'static [&'static str], request: &str) {
    story.lose(move |hop| is_request(hop) && hop.to != "orderer" && !these.contains(&hop.to));
    story.undecided(&format!("submit {request} --timeout 500us"));
}

/// How many of so many requests, one at a time, `learner` decides fast.
fn fast_of(story: &mut Story, requests: u64, learner: &str) -> u64 {
    let before = story.counter(learner, "fast_decisions");
    story.run(&format!("load --count {requests} --concurrency 1 --strict"));
    story.sleep(3);
    story.counter(learner, "fast_decisions") - before
}

#[test]
fn a_majority_is_no_fast_quorum() {
    let mut story = Story::on("failover", "protocol: fast");
    request_reaches(&mut story, &["coordinator1", A], "w");
    request_reaches(&mut story, &["coordinator1", B, C], "v");
    assert_eq!(story.applied("learner1"), 0);
    // The repair hears one vote for each, and may take either.
    story.lose(|hop| hop.to == C);
    story.sleep(30);
    assert_eq!(story.log()[&1], "w");
    story.ends_well();
}

#[test]
fn a_repair_keeps_what_a_fast_quorum_has_chosen() {
    for (odd, others, silent) in [(&[A], &[B, C, D], D), (&[D], &[A, B, C], A)] {
        let mut story = Story::on("fast-paxos", "");
        story.run("pause learner1 learner2");
        request_reaches(&mut story, odd, "w");
        request_reaches(&mut story, others, "v");
        story.lose(move |hop| hop.to == silent);
        story.run("restart learner1 learner2");
        story.sleep(200);
        assert_eq!(story.log()[&1], "v");
        story.ends_well();
    }
}

#[test]
fn acceptors_that_lose_requests_are_brought_level_under_load() {
    for (name, settings, lossy, learner) in [
        ("fig2", "protocol: fast", "coordinator acceptor2", "learner1"),
        ("fast-paxos", "", "orderer all", "learner1"),
        ("speculative", "", "orderer replica2", "replica1"),
    ] {
        let mut story = Story::on(name, settings);
        story.start("load --duration 200ms --concurrency 16 --no-pack");
        story.sleep(20);
        story.run(&format!("link {lossy} --drop request --count 3"));
        story.sleep(100);
        let counters = ["fast_decisions", "slow_decisions"];
        let [fast, slow] = counters.map(|it| story.counter(learner, it));
        story.sleep(50);
        let later = counters.map(|it| story.counter(learner, it));
        assert!(
            later[0] > fast + 100 && later[1] <= slow + 20,
            "{name}: {fast}, {slow}, {later:?}"
        );
        story.ends_well();
    }
}

#[test]
fn without_a_fast_quorum_the_terms_are_classic_until_it_is_back() {
    for (name, settings, victim, learner) in
        [("fig2", "protocol: fast", C, "learner1"), ("speculative", "", "replica3", "replica1")]
    {
        let mut story = Story::on(name, settings);
        assert_eq!(fast_of(&mut story, 20, learner), 20);
        story.run(&format!("kill {victim}; submit meanwhile"));
        story.sleep(400);
        assert!(story.run("status").contains("leads term 2, a classic one"));
        let repairs = story.seen(|hop| hop.is(Kind::Prepare)).len();
        assert_eq!(fast_of(&mut story, 20, learner), 0);
        assert_eq!(story.seen(|hop| hop.is(Kind::Prepare)).len(), repairs);
        story.run(&format!("restart {victim}"));
        story.sleep(400);
        // A replica that has restarted needs one sync to learn its peers' hash.
        fast_of(&mut story, 2, learner);
        assert_eq!(fast_of(&mut story, 20, learner), 20, "{name}");
        story.ends_well();
    }
}

#[test]
fn a_link_that_turns_slow_costs_few_terms() {
    let mut story = Story::on("fast-paxos", "");
    story.run("kill coordinator2; link coordinator1 orderer --delay 250ms");
    story.sleep(20_000);
    assert!(story.term_of("coordinator1").is_some_and(|term| term <= 5 && term % 2 == 1));
    story.ends_well();
}

#[test]
fn a_majority_is_no_superquorum() {
    let mut story = Story::on("speculative", "");
    request_reaches(&mut story, &REPLICAS[..1], "w");
    request_reaches(&mut story, &REPLICAS[1..], "v");
    story.lose(|hop| hop.to == "replica3");
    story.sleep(30);
    story.ends_well();
    assert_eq!(story.log_of("replica2")[&1], "w");
    assert_eq!(REPLICAS.map(|it| story.counter(it, "rollbacks").min(1)), [0, 1, 1]);
}

#[test]
fn a_merge_keeps_what_was_acknowledged_and_a_rollback_undoes_the_rest() {
    let replicas = "[r1, r2, r3, r4, r5]";
    let nodes = (1..=5).map(|n| format!("r{n}: [coordinator, acceptor, learner]"));
    let mut story = Story::tapped(
        &super::story::written(&format!(
            "app: kv\npaxos: {{protocol: speculative}}\nnodes: {{p: proposer, orderer: switch, {}}}\nlinks: [[p, orderer], [orderer, {replicas}]]",
            Vec::from_iter(nodes).join(", ")
        )),
        1,
    );
    story.lose(|hop| is_request(hop) && !["orderer", "r1"].contains(&hop.to));
    story.undecided("kv put k lost --timeout 500us");
    // Four of five answer alike. They never get to compare their logs, and two then die.
    story.lose(|hop| (is_request(hop) && hop.to == "r1") || says!(hop, Sync { .. }));
    story.run("kv put k kept; kill r4 r5");
    assert_eq!(story.verdict().speculative, 1);
    story.lose_nothing();
    story.sleep(30);
    assert_eq!(story.counter("r1", "rollbacks"), 1);
    story.run("restart r4; wait");
    for _ in 0..5 {
        assert_eq!(story.run("kv get k"), "kept");
    }
    story.ends_well();
}

#[test]
fn the_check_takes_no_acknowledgement_on_fewer_than_a_superquorum() {
    let mut story = Story::on("speculative", "");
    story.lose(|hop| says!(hop, Sync { .. }));
    story.run("submit v; kill replica1 replica2 replica3");
    let verdict = story.verdict();
    assert!(
        verdict.ok && (verdict.instances, verdict.speculative, verdict.acknowledged) == (0, 1, 1),
        "{verdict}"
    );
    story.sim.nodes[0].folder().remove("replica1.log+speculative").unwrap();
    assert_eq!(story.verdict().violations[0].kind, ViolationKind::Lost);
}

#[test]
fn an_old_write_does_not_replace_a_new_one_on_a_disk() {
    let mut story = Story::on("disk-paxos", "");
    story.rule(|hop| if hop.round() == 2 { Fate::Hold } else { Fate::Pass });
    story.undecided("submit old --timeout 2ms");
    // The same coordinator has `new` chosen in its next term, and tells nobody.
    story.lose(|hop| says!(hop, Decision { .. }));
    story.run("restart coordinator1");
    story.sleep(10);
    story.undecided("submit new --timeout 2ms");
    story.run("kill coordinator1");
    story.release();
    story.ends_well();
    assert_eq!(story.log()[&1], "new");
}

#[test]
fn a_disk_stores_a_write_that_a_later_ballot_makes_void() {
    let mut story = Story::on("disk-paxos", "");
    story.rule(|hop| if hop.round() == 2 { Fate::Hold } else { Fate::Pass });
    story.undecided("submit old --timeout 2ms");
    story.run("pause coordinator1; wait --leader coordinator2");
    story.lose_nothing();
    story.run("restart coordinator1");
    story.release();
    story.sleep(1);
    assert_eq!(story.voters("old"), ["disk1", "disk2", "disk3"]);
    assert_eq!(story.counter("coordinator1", "drop_overtaken"), 3);
    assert_eq!(story.run("submit new"), "instance 1: new");
    story.ends_well();
}

#[test]
fn netpaxos_holds_while_all_learners_get_the_same_frames() {
    for seed in 0..20 {
        let mut story =
            Story::untapped(&super::story::source("netpaxos", "").load().unwrap(), seed);
        story.run("link acceptor1 learner2 --delay 3ms");
        for acceptor in [A, B, C] {
            story.run(&format!(
                "link coordinator {acceptor} --one-way --loss 2% --duplicate 2% --jitter 100us"
            ));
        }
        story.run(
            "load --count 300 --concurrency 8 --no-pack --strict; restart acceptor2 coordinator",
        );
        assert!(story.counter("learner1", "collisions") > 0);
        // Or the end of the delay would let a frame overtake another.
        story.sleep(5);
        story.ends_well();
    }
}

#[test]
fn the_check_catches_netpaxos_when_any_link_to_a_learner_loses_one_frame() {
    for (acceptor, learner) in
        [A, B, C].into_iter().flat_map(|it| [(it, "learner1"), (it, "learner2")])
    {
        let mut story = Story::on("netpaxos", "");
        story.run(&format!(
            "link {acceptor} {learner} --drop request --count 1; load --count 5 --concurrency 1"
        ));
        let verdict = story.verdict();
        assert!(
            verdict.violations.iter().any(|it| it.kind == ViolationKind::Disagreement),
            "{verdict}"
        );
    }
}

#[test]
fn a_netpaxos_learner_that_loses_count_stops_and_says_so() {
    let mut story =
        Story::untapped(&super::story::source("netpaxos", "window: 128").load().unwrap(), 1);
    story.run("link acceptor3 learner1 --delay 1s; load --count 6000 --no-pack --strict");
    story.sleep(1500);
    story.run("load --count 10 --no-pack");
    assert!(story.node("learner1").note.unwrap().contains("has lost count"));
    assert!(story.verdict().ok, "{}", story.verdict());
}
