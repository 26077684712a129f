//! Any path will do, in each direction, and the lab finds it soon.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use indicatif::ProgressBar;
use paxlab_wire::internal::{Datagram, Envelope, Message, NodeId};

use super::story::{Story, source, written};
use crate::backend::Backend;
use crate::backend::reach::Reach;
use crate::fault::{Fault, LinkChange, LinkFaults, NodeFault, State};
use crate::ops::load::{Length, Load};
use crate::ops::submit::Sending;
use crate::topology::Topology;

fn single_faults(topology: &Topology) -> Vec<Fault> {
    let on = |action| topology.listed.iter().map(move |id| Fault::Nodes(action, vec![*id]));
    let cut = |([from, to], one_way): ([NodeId; 2], bool)| Fault::Link {
        from: Some(from),
        to: Some(to),
        one_way,
        change: LinkChange::Down,
    };
    let cuts = topology
        .directions()
        .map(|(ends, _)| (ends, true))
        .chain(topology.links.iter().map(|link| (link.ends, false)));
    on(NodeFault::Kill).chain(on(NodeFault::Pause)).chain(cuts.map(cut)).collect()
}

/// The longest that a proposer goes unanswered when `fault` comes under load, and the terms that
/// it takes. Nothing if the progress rule then applies to no proposer.
fn recovery(topology: &Topology, fault: &Fault, seed: u64) -> Option<(Duration, u32)> {
    let (mut states, mut links) =
        (vec![State::Running; topology.nodes.len()], LinkFaults::default());
    match fault {
        Fault::Nodes(action, nodes) => states[nodes[0].index()] = action.result(),
        _ => _ = links.apply(topology, fault),
    }
    let reach = Reach::new(topology, &states, &links);
    let (sim, timeout) =
        (&mut Story::untapped(topology, seed).sim, topology.params.election_timeout);
    let served =
        topology.members.proposers.iter().filter(|it| reach.obstacle(**it, None).is_none());
    let loads = served.map(|proposer| {
        let sending =
            Sending { via: Some(topology.name_of(*proposer).into()), ..Sending::default() };
        Load { rate: Some(200.0), sending, ..Load::new(Length::Timed(timeout * 6)) }
            .begin(sim)
            .unwrap()
    });
    let loads = Vec::from_iter(loads);
    sim.sleep(timeout.mul_f64(1.0 + fastrand::Rng::with_seed(seed).f64()));
    sim.apply(fault).unwrap();
    let stalls = loads.into_iter().map(|load| {
        let (report, _) = load.finish(sim, &ProgressBar::hidden(), &mut |_| ());
        assert_eq!(report.unknown, 0, "{}, seed {seed}: {fault:?}", topology.name);
        Duration::from_secs_f64(report.longest_stall_ms / 1e3)
    });
    Some((stalls.max()?, sim.status().unwrap().term.unwrap().0 - 1))
}

fn bound(topology: &Topology) -> Duration {
    match topology.params.round_trip {
        Duration::ZERO => Duration::from_millis(500),
        round_trip => topology.params.election_timeout * 2 + round_trip * 3,
    }
}

#[test]
fn after_any_single_fault_requests_are_soon_answered_again() {
    for name in ["leaf-spine", "fat-tree", "wan"] {
        let topology = &source(name, "").load().unwrap();
        let (mut longest, mut tried) = (Duration::ZERO, 0);
        for (fault, seed) in single_faults(topology).iter().cycle().zip(0..300) {
            let Some((stall, _)) = recovery(topology, fault, seed) else { continue };
            assert!(stall <= bound(topology), "{name}, seed {seed}: {stall:?} after {fault:?}");
            (longest, tried) = (longest.max(stall), tried + 1);
        }
        println!("{name}: at most {longest:?} of {:?}, in {tried} runs", bound(topology));
        assert!(
            tried > 250 && longest > Duration::from_millis(100),
            "{name}: the faults did nothing"
        );
    }
}

#[test]
fn a_failover_takes_at_most_two_terms() {
    let equidistant = written(
        "nodes: {a: &site [coordinator, acceptor], b: *site, c: *site, p: proposer, l: learner}
links: [{between: [a, [b, c]], latency: 150ms}, {between: [b, c], latency: 150ms}, [b, p], [c, l]]",
    );
    let shipped = ["leaf-spine", "fat-tree", "wan"].map(|name| source(name, "").load().unwrap());
    for topology in shipped.iter().chain([&equidistant]) {
        let fault = Fault::Nodes(NodeFault::Kill, vec![topology.members.coordinators[0]]);
        let runs: Vec<_> = (0..100).map(|seed| recovery(topology, &fault, seed).unwrap()).collect();
        let (stall, terms) =
            (runs.iter().map(|it| it.0).max().unwrap(), runs.iter().map(|it| it.1));
        println!("{}: at most {:?} terms and {stall:?}", topology.name, terms.clone().max());
        assert!(terms.clone().all(|terms| terms > 0) && terms.filter(|it| *it > 2).count() <= 1);
        assert!(stall <= bound(topology), "{}: {stall:?}", topology.name);
    }
}

#[test]
fn each_direction_finds_its_own_way_round_a_ring() {
    let mut story = Story::of(
        "nodes: {s1: coordinator, s2: switch, s3: acceptor, s4: switch, s5: switch, p: proposer, l: learner}
links: [[s1, [s2, s5]], [s3, [s2, s4]], [s4, s5], [p, s2], [l, s5]]",
    );
    for (from, to) in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1)] {
        story.run(&format!("link s{from} s{to} down --one-way"));
    }
    story.run("submit v; load --count 200 --no-pack --strict");
    let repaired = story.counter("s1", "repaired");
    story.run("load --count 200 --no-pack --strict");
    assert_eq!(story.counter("s1", "repaired"), repaired, "the pipeline alone must do it");
    story.ends_well();
}

#[test]
fn a_detour_may_pass_hundreds_of_switches() {
    let nodes: String = (2..=300).map(|n| format!(", s{n}: switch")).collect();
    let links: String = (1..=300).map(|n| format!(", [s{n}, s{}]", n % 300 + 1)).collect();
    let mut story = Story::of(&format!(
        "nodes: {{s1: [coordinator, acceptor], p: proposer, l: learner{nodes}}}\nlinks: [[s2, [p, l]]{links}]"
    ));
    story.run("link s1 s2 down; submit v");
}

#[test]
fn a_link_that_keeps_failing_is_put_on_probation() {
    let mut story = Story::on("leaf-spine", "");
    let forwarded = |story: &mut Story| {
        let before = story.counter("spine2", "forwarded");
        story.run("load --duration 100ms --rate 500 --via proposer1 --strict");
        story.counter("spine2", "forwarded") - before
    };
    for _ in 0..5 {
        story.run("link spine1 leaf1 down");
        story.sleep(300);
        story.run("heal");
        story.sleep(500);
    }
    assert_eq!(forwarded(&mut story), 0);
    story.run("link spine1 leaf1 down");
    story.sleep(300);
    story.run("heal");
    story.sleep(100);
    assert!(forwarded(&mut story) > 0, "the link is trusted again at once");
    assert_eq!(story.term_of("spine1"), Some(1));
}

#[test]
fn a_proposer_tries_each_standby_that_offers() {
    let mut story = Story::of(
        "nodes: {p: proposer, l: learner, c1: &c {roles: coordinator, device: server}, c2: *c, c3: *c, a: acceptor}
links: [[p, [c1, c2, c3, l]], [a, [c1, c2, c3, l]]]",
    );
    // Both hear the leader, and only the second can reach it.
    story.run("link p c1 down; link c2 a down --one-way; submit v --timeout 2s");
    assert_eq!(story.term_of("c1"), Some(1));
}

#[test]
fn learners_with_no_path_to_each_other_copy_through_the_leader() {
    let mut story = Story::of(
        "paxos: {window: 8}
nodes: {p: proposer, c: {roles: coordinator, device: server}, a: {roles: acceptor, device: server}, l1: learner, l2: learner}
links: [[c, [p, a, l1, l2]], [[l1, l2], [p, a]]]",
    );
    story.run(
        "kill l2; load --count 500 --no-pack --strict; restart l2; wait; restart l1 --wipe; wait",
    );
    assert!(story.counter("l1", "copied") >= 490 && story.counter("l2", "copied") >= 490);
    story.ends_well();
}

#[test]
fn a_timeout_names_the_path_that_is_missing() {
    for (faults, cause) in [
        ("link proposer1 leaf1 down --one-way", "proposer1 has no path to spine1"),
        ("kill leaf1", "switches are down (leaf1 is killed)"),
        (
            "link learner1 leaf2 down; link leaf3 learner2 down --one-way",
            "spine1 has no path to learner1",
        ),
        (
            "partition spine1,leaf1,proposer1 spine2",
            "there is no quorum that a coordinator can reach",
        ),
    ] {
        let mut story = Story::on("leaf-spine", "");
        story.run(faults);
        let why = story.undecided("submit v --via proposer1 --timeout 1s");
        assert!(why.contains(cause), "{faults}: {why}");
    }
    let why = Story::on("wan", "").undecided("submit v --timeout 10ms");
    assert!(why.contains("give a longer --timeout"), "{why}");
}

#[test]
fn a_stalled_switch_with_many_neighbours_sets_off_no_storm_of_link_states() {
    let hosts = Vec::from_iter((1..=150).map(|n| format!("h{n}")));
    let topology = written(&format!(
        "nodes: {{p: proposer, c1: coordinator, c2: coordinator, a: acceptor, l: learner, {}: host}}
links: [[[c1, c2], [p, a, l, {}]], [a, l]]",
        hosts.join(": host, "),
        hosts.join(", ")
    ));
    let (mut story, counts) = (Story::untapped(&topology, 1), Rc::new(Cell::new((0, 0))));
    let counted = counts.clone();
    story.sim.loses = Some(Box::new(move |_, _, frame| {
        let (payload, (hellos, states)) = (Datagram::parse(frame).unwrap().payload, counted.get());
        match Envelope::parse(payload).map(|it| it.message) {
            Some(Message::Hello { .. }) => counted.set((hellos + 1, states)),
            Some(Message::Links { .. }) => counted.set((hellos, states + 1)),
            _ => {}
        }
        false
    }));
    story.run("submit before; pause c1; submit during --timeout 5s");
    story.sleep(2000);
    story.run("resume c1");
    story.sleep(2000);
    let (hellos, states) = counts.get();
    assert!(0 < states && states < hellos, "{states} frames of states, and {hellos} hellos");
    story.run("kill c2");
    story.ends_well();
}
