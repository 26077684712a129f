//! Power cuts, and recovery.

use paxlab_wire::internal::Kind;

use super::story::{Fate, L1, L2, Story, keeping};
use crate::backend::Backend;
use crate::record::violation::ViolationKind;

const ALL: &str = "coordinator1 coordinator2 acceptor1 acceptor2 acceptor3 learner1 learner2";

/// Under load, and with learner2 taking a snapshot, the disk of `victim` stops after `steps` changes.
fn stopped_at(victim: &str, steps: u32, seed: u64) -> Story {
    let mut topology = keeping("kv", "keep: 16KiB, sync: true");
    topology.params.window = 8;
    let mut story = Story::untapped(&topology, seed);
    story.run("load --count 300 --concurrency 10; wait; restart learner2 --wipe");
    let at = story.node(victim).id.index();
    let disk = story.sim.nodes[at].disk.clone();
    disk.fail_after(Some(steps));
    story.start("load --duration 1s --rate 4000 --concurrency 20");
    let until = story.sim.now + std::time::Duration::from_secs(1);
    while !disk.has_failed() {
        assert!(story.sim.step(until), "{victim} made fewer than {steps} changes");
    }
    story
}

#[test]
fn no_step_of_a_snapshot_a_transfer_or_a_compaction_is_a_bad_time_to_die() {
    let mut copied = 0;
    for (victim, steps) in
        [L1, L2].into_iter().flat_map(|victim| (0..90).map(move |steps| (victim, steps)))
    {
        for fault in [format!("restart {victim}"), format!("power-cut {ALL}; recover")] {
            let mut story = stopped_at(victim, steps, steps.into());
            copied += story.counter(L2, "snapshots_copied");
            story.run(&fault);
            story.run("submit last; wait");
            let verdict = story.verdict();
            assert!(
                verdict.ok && verdict.freed_bytes > 0,
                "{victim}, step {steps}, {fault}: {verdict}"
            );
        }
    }
    assert!(copied > 100, "the steps hardly reach a transfer");
}

#[test]
fn what_reached_no_log_is_chosen_afresh_and_no_old_vote_counts() {
    let mut story = Story::tapped(&keeping("durable", ""), 1);
    story.run("kv put colour red");
    story.rule(|hop| if hop.is(Kind::Vote) { Fate::Lose } else { Fate::Pass });
    story.undecided("kv put colour green --timeout 100ms");
    story.lose_nothing();
    story.run("link acceptor1 all --delay 300ms; link acceptor2 all --delay 300ms; kill acceptor3");
    story.sleep(700);
    story.run(&format!("power-cut {ALL}; heal"));
    assert!(story.undecided("kv get colour --timeout 100ms").contains("`paxlab recover`"));
    assert!(story.run("recover").contains("ends at instance 1,"));
    story.run("kv put colour blue");
    story.sleep(1000);
    assert_eq!(story.run("kv get colour"), "blue");
    assert!(story.log()[&2].contains("blue"));
    story.ends_well();
}

#[test]
fn recovery_refuses_when_it_is_needless_or_could_lose_a_request() {
    let refusal = |story: &mut Story| story.attempt("recover").unwrap_err().message;
    let mut story = Story::on("durable", "");
    story.run("submit a; power-cut acceptor1; kill acceptor2");
    assert!(refusal(&mut story).contains("nothing to recover"));
    story.run("restart acceptor1 acceptor2; wait; kill learner2; submit b");
    story.run("power-cut acceptor1 acceptor2 acceptor3; restart learner1 --wipe");
    assert!(
        refusal(&mut story)
            .contains("end at instance 1, and one that was wiped or not synced reached 2")
    );

    // Without `sync`, a log that kept its power will do.
    let mut story = Story::on("kv", "");
    story.run("submit a; wait; power-cut acceptor1 acceptor2 learner1; recover");
    story.ends_well();
    story.run(&format!("power-cut {ALL}"));
    assert!(refusal(&mut story).contains("could lose an acknowledged request"));
    assert_eq!(story.verdict().violations[0].kind, ViolationKind::Lost);
}

#[test]
fn a_learner_that_starts_on_a_full_disk_tells_where_its_log_ends() {
    let mut story = Story::untapped(&keeping("kv", "keep: 16KiB, sync: true"), 1);
    story.run("load --count 300 --concurrency 10; wait");
    let (last, at) = (story.applied(L1), story.node(L1).id.index());
    let (sim, mut started_full) = (&mut story.sim, 0);
    for steps in 0..12 {
        let node = &mut sim.nodes[at];
        node.kill();
        node.disk.fail_after(Some(steps));
        if node.start(&sim.application, sim.witness.clone(), sim.now, 1).is_ok() {
            assert_eq!(node.status().applied.unwrap().0, last, "after {steps} changes");
            started_full += u32::from(node.disk.has_failed());
        }
    }
    assert!(started_full > 0);
}
