//! Progress while faults last. `chaos` demands it only after mending them.

use fastrand::Rng;
use paxlab_wire::internal::NodeId;

use super::story::{Story, source, survivors};
use crate::backend::Backend;
use crate::fault::State;
use crate::sim::Sim;
use crate::topology::plan::routes::Routes;

/// Whether frames get from `from` to `to` by one of the ways that the plan gives it.
fn reaches(sim: &Sim, routes: &Routes<'_>, from: NodeId, to: NodeId) -> bool {
    let works = |(sender, next): (NodeId, NodeId)| {
        [sender, next].iter().all(|id| sim.nodes[id.index()].state == State::Running)
            && !sim.faults.0.contains_key(&[sender, next])
    };
    from == to
        || routes.ways(from, to).iter().any(|way| {
            let first = sim.topology.node(from).peers[way.port.index()];
            let mut rest = routes.hops(first, way.via).chain(routes.hops(way.via, to));
            works((from, first)) && rest.all(|(sender, _, next)| works((sender, next)))
        })
}

/// Whether `proposer`, a coordinator, a majority and a learner can reach one another. A leader
/// that keeps its majority and a learner is not replaced, so where there is one, it must be that coordinator.
fn must_decide(sim: &mut Sim, proposer: NodeId) -> bool {
    let leader = sim.status().unwrap().leader;
    let (routes, members) = (&Routes::new(&sim.topology), &sim.topology.members);
    let talk = |one, other| reaches(sim, routes, one, other) && reaches(sim, routes, other, one);
    let serves = |coordinator: NodeId| {
        let acceptors = members.each_acceptor().filter(|acceptor| talk(coordinator, *acceptor));
        acceptors.count() >= members.quorum()
            && members.coordinators.iter().any(|&it| talk(proposer, it) && talk(it, coordinator))
            && members.learners.iter().any(|&it| talk(coordinator, it) && talk(it, proposer))
    };
    let leader = leader.map(|name| sim.topology.find(&name).unwrap().id);
    match leader.filter(|leader| members.learners.iter().any(|&it| talk(*leader, it))) {
        Some(leader) => serves(leader),
        None => members.coordinators.iter().copied().any(serves),
    }
}

#[test]
fn a_standby_hands_on_the_requests_of_a_proposer_that_cannot_reach_the_leader() {
    let mut story = Story::on("cheap", "");
    story.run("link proposer1 switch1 down; link switch1 switch2 down; submit v --via proposer1");
    assert!(story.counter("server1", "requests") > 0);
    assert_eq!(story.term_of("switch1"), Some(1));
}

#[test]
fn a_leader_that_hears_no_learner_gives_way_to_one_that_does() {
    let mut story = Story::on("cheap", "");
    story.run("link switch1 switch2 down; link switch1 learner1 down; link switch1 learner2 down");
    story.run("submit v");
    story.sleep(3000);
    assert_eq!(story.term_of("server1"), Some(2), "the switch must not take the lead back yet");
    story.run("heal; wait --leader switch1; kill learner1 learner2");
    story.sleep(3000);
    assert_eq!(story.term_of("switch1"), Some(3), "with no learner at all, no term is spent");
    for pause in 0..10 {
        story.run("restart learner1");
        story.sleep(500);
        story.run("pause learner1");
        story.sleep(500 + 7 * pause);
        story.run("resume learner1");
    }
    story.sleep(500);
    assert_eq!(story.term_of("switch1"), Some(3), "nor when a learner comes back");
}

#[test]
fn whoever_can_reach_one_another_decide() {
    let (mut demanded, mut stalls) = (0, Vec::new());
    for name in survivors().filter(|name| *name != "kv") {
        let topology = source(name, "window: 8").load().unwrap();
        for seed in 0..40 {
            let (rng, mut story) = (&mut Rng::with_seed(seed), Story::untapped(&topology, seed));
            let mut lines = Vec::new();
            for _ in 0..rng.usize(1..=topology.links.len() / 2) {
                let mut ends = topology.links[rng.usize(..topology.links.len())].ends;
                rng.shuffle(&mut ends);
                let [one, other] = ends.map(|id| topology.name_of(id));
                lines.push(match rng.u8(..8) {
                    0 => format!("restart {one}; kill {one}"),
                    1..4 => format!("link {one} {other} down --one-way"),
                    _ => format!("link {one} {other} down"),
                });
            }
            let faults = lines.join("; ");
            story.run(&faults);
            let decided = story.attempt("submit v --via proposer1 --timeout 2s").is_ok();
            let proposer = story.sim.topology.find("proposer1").unwrap().id;
            if must_decide(&mut story.sim, proposer) {
                demanded += 1;
                stalls.extend((!decided).then(|| format!("{name}, seed {seed}: {faults}")));
            }
        }
    }
    assert!(stalls.is_empty(), "of {demanded}:\n{}", stalls.join("\n"));
    assert!(demanded > 100, "only {demanded} runs had to decide");
}
