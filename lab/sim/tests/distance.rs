//! Long and narrow links, and nodes that crowd one another.

use super::story::Story;

const NODES: &str = "nodes: {p1: proposer, p2: proposer, c: coordinator, a: acceptor, l: learner}";

/// The acceptor is behind a link with these settings.
fn behind(settings: &str) -> Story {
    Story::of(&format!("{NODES}\nlinks: [[c, [p1, p2, l]], {{between: [c, a], {settings}}}]"))
}

#[test]
fn with_no_loss_a_batch_takes_one_instance_at_any_round_trip() {
    for one_way in [1, 5, 12, 25, 50, 100, 150, 220, 300] {
        // The topology says how long the link is, in either manner, or nobody is told.
        for key in ["latency", "delay", "fault"] {
            for load in ["--rate 20", "--concurrency 1", "--concurrency 40"] {
                let mut story = behind(&if key == "fault" {
                    "latency: 0".into()
                } else {
                    format!("{key}: {one_way}ms")
                });
                if key == "fault" {
                    story.run(&format!("link c a --delay {one_way}ms"));
                    story.sleep(5000);
                }
                story.run(&format!(
                    "load --count 100 --no-pack --strict --timeout 30s {load}; wait"
                ));
                let most = if key == "fault" { 110 } else { 100 };
                assert!(
                    story.applied("l") <= most,
                    "{key} {one_way}ms, {load}: {}",
                    story.applied("l")
                );
            }
        }
    }
}

#[test]
fn latency_is_no_fault_and_may_differ_by_direction() {
    let mut story = Story::of(&format!(
        "{NODES}\nlinks: [[c, [p1, p2, l]], {{between: [c, a], latency: 10ms, one_way: true}},
  {{between: [a, c], latency: 30ms, delay: 5ms, one_way: true}}]"
    ));
    for (line, millis) in [
        ("status", 45),
        ("link c a --delay 7ms --one-way", 52),
        ("heal --keep-declared", 45),
        ("heal", 40),
    ] {
        story.run(line);
        let before = story.sim.now;
        story.run("submit v");
        assert_eq!(story.sim.now.since(before).as_millis(), millis, "after {line}");
    }
}

#[test]
fn a_narrow_link_carries_its_bandwidth_and_starves_no_heartbeat() {
    for megabits in [1, 10] {
        let mut story = behind(&format!("bandwidth: {megabits}Mbit"));
        story.run("load --duration 10s --no-pack --timeout 60s --strict");
        let bits = story.counter("a", "received_2a") as f64 * 1083.0 * 8.0;
        let share = bits / story.sim.now.0 as f64 * 1e3 / f64::from(megabits);
        let useful =
            story.counter("l", "executed") as f64 / story.counter("a", "received_2a") as f64;
        assert!((0.5..=1.0).contains(&share) && useful > 0.7, "{megabits}: {share}, {useful}");
        assert_eq!(story.term_of("c"), Some(1));
    }
}

#[test]
fn a_far_learner_catches_up_under_load() {
    for link in ["latency: 60ms", "delay: 60ms, loss: 1%", "latency: 20ms, bandwidth: 50Mbit"] {
        let mut story = Story::of(&format!(
            "paxos: {{window: 1024}}
nodes: {{s: [coordinator, acceptor], far: switch, p: proposer, l1: learner, l2: learner}}
links: [[s, [p, l1]], [far, l2], {{between: [s, far], {link}}}]"
        ));
        story.run("kill l2; load --count 6000 --no-pack; restart l2");
        story.run("load --duration 8s --rate 1500 --no-pack --strict");
        let lag = story.applied("l1") - story.applied("l2");
        assert!(
            lag < 1024 && story.applied("l1") > 17_000,
            "{link}: {lag} behind {}",
            story.applied("l1")
        );
    }
}

#[test]
fn repair_leaves_room_for_heartbeats() {
    let acceptors: Vec<String> = (1..=7).map(|n| format!("a{n}")).collect();
    let mut story = Story::of(&format!(
        "paxos: {{election_timeout: 20ms}}
nodes: {{p: proposer, c1: coordinator, c2: coordinator, w: switch, l1: learner, l2: learner, {}: acceptor}}
links: [[w, [p, l1, l2, c1, c2, {}]]]",
        acceptors.join(": acceptor, "),
        acceptors.join(", ")
    ));
    story.run("kill l1 l2; load --duration 20s --rate 100 --timeout 20ms --best-effort");
    story.run("restart l1 l2; submit v; wait");
    assert!(story.counter("c1", "repaired") > 400, "{}", story.counter("c1", "repaired"));
    assert_eq!(story.term_of("c1"), Some(1));
}

#[test]
fn proposers_share_a_full_window_fairly() {
    let names: Vec<String> = (1..=9).map(|n| format!("p{n}")).collect();
    let mut story = Story::of(&format!(
        "paxos: {{window: 3}}\nnodes: {{c: coordinator, a: acceptor, l: learner, {}: proposer}}
links: [[c, [a, l, {}]]]",
        names.join(": proposer, "),
        names.join(", ")
    ));
    story.run("load --duration 1s --no-pack --strict");
    let answered: Vec<u64> = names.iter().map(|name| story.counter(name, "acknowledged")).collect();
    assert!(
        answered.iter().min().unwrap() * 10 >= answered.iter().max().unwrap() * 8,
        "{answered:?}"
    );
}
