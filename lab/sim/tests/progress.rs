//! Progress while faults last.

use fastrand::Rng;

use super::story::{Story, source, survivors};
use crate::backend::Backend;
use crate::backend::reach::Reach;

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
            let states = story.sim.states().unwrap();
            if Reach::new(&topology, &states, &story.sim.faults).obstacle(proposer, None).is_none()
            {
                demanded += 1;
                stalls.extend((!decided).then(|| format!("{name}, seed {seed}: {faults}")));
            }
        }
    }
    assert!(stalls.is_empty(), "of {demanded}:\n{}", stalls.join("\n"));
    assert!(demanded > 100, "only {demanded} runs had to decide");
}
