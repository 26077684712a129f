//! Out of rounds, instances, acceptors or disk, the lab stops and says why.

use paxlab_wire::internal::{Instance, Kind};

use super::story::{A, B, L1, L2, Story, X, says, source};

#[test]
fn it_stops_when_rounds_run_out() {
    let mut story = Story::new("round_bits: 8");
    for _ in 2..=127 {
        story.run("restart coordinator1");
        story.sleep(5);
    }
    story.run("submit v");
    assert_eq!(story.term_of(X), Some(127));
    story.run("restart coordinator1");
    let why = story.undecided("submit w --timeout 1s");
    assert!(why.contains("out of rounds: round_bits 8 holds 127 terms"), "{why}");
    assert!(story.voters("w").is_empty() && story.verdict().ok);
}

#[test]
fn it_stops_when_instances_run_out() {
    let topology = source("fig2", "instance_bits: 16, pad: false").load().unwrap();
    let mut story = Story::untapped(&topology, 1);
    story.run("kill learner2 acceptor3; load --count 65534 --no-pack --size 8 --strict");
    assert_eq!(story.run("submit v"), "instance 65535: v");
    for _ in ["in this term", "and in the next"] {
        let why = story.undecided("submit w --timeout 500ms");
        assert!(why.contains("out of instances: instance_bits 16 ends at 65535"), "{why}");
        story.run("restart coordinator");
    }
    assert_eq!(story.applied(L1), 65535);
    assert!(story.verdict().ok);
}

#[test]
fn with_a_majority_wiped_it_stays_unavailable() {
    let mut story = Story::new("");
    story.run("submit v; restart acceptor1 acceptor2 --wipe");
    for _ in ["at once", "and after restarts"] {
        let why = story.undecided("submit w --timeout 3s");
        assert!(why.contains("no quorum: 1 of 3") && why.contains("acceptor2 is wiped"), "{why}");
        story.run("restart acceptor1 acceptor2 acceptor3 coordinator1 coordinator2");
    }
    assert!(story.senders(|hop| says!(hop, Join { .. })).is_empty());
    assert!(story.applied(L1) == 1 && story.verdict().ok);
}

#[test]
fn half_of_the_acceptors_are_no_majority() {
    for count in [2, 4, 6] {
        let names: Vec<String> = (1..=count).map(|n| format!("acceptor{n}")).collect();
        let nodes: String = names.iter().map(|name| format!(", {name}: acceptor")).collect();
        let mut even = source("fig2", "");
        even.text = format!(
            "nodes: {{p: proposer, x: coordinator, learner1: learner{nodes}}}\n\
             links: [[x, [p, learner1]], [[x, learner1], [{}]]]",
            names.join(", ")
        );
        let mut story = Story::tapped(&even.load().unwrap(), 1);
        story.run(&format!("kill {}", names[count / 2..].join(" ")));
        story.undecided("submit v --timeout 1s");
        assert_eq!(story.voters("v"), names[..count / 2]);
        assert_eq!((story.applied(L1), story.term_of("x")), (0, None));
        story.run(&format!("restart {}", names[count / 2]));
        story.ends_well();
    }
}

#[test]
fn a_dead_learner_does_not_pin_the_window() {
    let mut story = Story::new("window: 4");
    story.run("kill learner2; load --count 300 --no-pack --strict");
    story.run("restart learner2; wait");
    assert!(story.counter(L2, "copied") >= 300, "it catches up with no new traffic");
    story.ends_well();
}

#[test]
fn a_stuck_learner_does_not_pin_the_window() {
    let mut story = Story::new("window: 4");
    story.lose(|hop| {
        let vote = hop.is(Kind::Vote) && [A, B].contains(&hop.from);
        hop.to == L2 && (vote || says!(hop, Decision { .. }))
    });
    story.run("load --duration 1s --rate 200 --no-pack --strict");
    let reports = story.seen(|hop| hop.to == X && says!(hop, Report { applied: Instance(0) }));
    assert!(reports.len() >= 20 && story.applied(L2) == 0 && story.applied(L1) > 100);
    story.ends_well();
}

#[test]
fn a_learner_behind_the_trim_mark_with_no_peer_says_so() {
    let mut story = Story::new("window: 4");
    story.run("kill learner2; load --count 20 --no-pack; kill learner1; restart learner2");
    let why = story.undecided("submit v --timeout 1s");
    assert!(why.contains("it needs another learner's log"), "{why}");
    story.run("restart learner1");
    story.ends_well();
}

#[test]
fn a_learner_with_a_full_disk_acknowledges_nothing() {
    let mut story = Story::new("");
    story.run("kill learner2; submit u");
    let at = story.node(L1).id.index();
    let disk = story.sim.nodes[at].disk.clone();
    disk.fail_after(Some(0));
    let why = story.undecided("submit v --timeout 1s");
    assert!(why.contains("learner1: acknowledges nothing, since it cannot write its log"), "{why}");
    assert_eq!(story.voters("v").len(), 3);
    assert!(story.seen(|hop| says!(hop, Report { applied: Instance(2..) })).is_empty());
    disk.fail_after(None);
    story.ends_well();
    assert_eq!(story.log().into_values().collect::<Vec<_>>(), ["u", "v", "last"]);
}
