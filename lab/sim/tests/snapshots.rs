//! Snapshots, and records within a bound.

use std::error::Error;
use std::sync::Arc;

use paxlab_hosts::StateMachine;
use paxlab_hosts::internal::{Access, EVIDENCE, Folder};

use super::story::{L1, L2, Story, keeping, says, written};
use crate::sim::Sim;
use crate::sim::application::Application;

/// Counts requests, beside a state of some size.
#[derive(Clone)]
struct Counter {
    count: u64,
    ballast: usize,
    /// What `restore` loses.
    slip: u64,
}

impl StateMachine for Counter {
    fn apply(&mut self, _: &[u8], response: &mut Vec<u8>) {
        self.count += 1;
        response.extend(self.count.to_string().bytes());
    }

    fn save(&self) -> Option<Vec<u8>> {
        Some(
            self.count
                .to_le_bytes()
                .into_iter()
                .chain((0..self.ballast).map(|at| (at / 7) as u8))
                .collect(),
        )
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), Box<dyn Error>> {
        self.count = u64::from_le_bytes(saved[..8].try_into()?) - self.slip;
        Ok(())
    }
}

fn counting(ballast: usize, slip: u64) -> Story {
    let machine = Counter { count: 0, ballast, slip };
    let application =
        Application { machine: Some(Arc::new(move || Box::new(machine.clone()))), workload: None };
    let mut topology = keeping("failover", "keep: 64KiB");
    topology.params.window = 64;
    Story::around(Sim::new(&topology, &application, 1).unwrap())
}

fn files(story: &Story) -> Vec<(String, u64)> {
    let sized = |folder: &Arc<dyn Folder>| {
        let size = |name: String| {
            (name.clone(), folder.open(&name, Access::Read).unwrap().size().unwrap())
        };
        Vec::from_iter(folder.list().unwrap().into_iter().map(size))
    };
    story.sim.folders().iter().flat_map(sized).collect()
}

#[test]
fn a_learner_restarts_from_its_snapshot_and_still_knows_what_ran() {
    let mut story = Story::tapped(&keeping("kv", "keep: 16KiB"), 1);
    story.run("kill learner2; kv put colour red");
    // Its proposer goes on retrying, and it must neither run again nor go unanswered.
    story.lose(|hop| says!(hop, Reply(_)) && hop.to == "proposer1");
    story.start("kv cas colour red blue --timeout 30s");
    story.run("load --via proposer2 --count 2000 --concurrency 30; restart learner1");
    assert!(story.log().keys().all(|instance| *instance > 10));
    story.lose_nothing();
    story.sleep(3000);
    assert_eq!(story.run("kv get colour"), "blue");
    assert_eq!(
        (story.verdict().acknowledged, story.counter(L1, "repeats_skipped") > 0),
        (2003, true)
    );
    story.run("restart learner2");
    story.ends_well();
}

#[test]
fn a_wiped_learner_takes_a_large_snapshot_under_load_over_lossy_links() {
    let mut story = counting(1 << 20, 0);
    story.run("load --count 50000");
    story.start("load --duration 20s --rate 5000");
    story.run("link learner2 all --loss 20% --reorder 10% --duplicate 5%; restart learner2 --wipe");
    story.sleep(15_000);
    assert!(story.counter(L2, "snapshots_copied") > 0);
    assert!(story.applied(L2) + 1000 > story.applied(L1), "it has not caught up");
    story.sleep(10_000);
    story.run("heal; wait; kill learner1");
    story.ends_well();
}

#[test]
fn the_leader_passes_a_snapshot_on_between_learners_with_no_path() {
    let topology = written(
        "records: { keep: 16KiB }
paxos: { window: 8 }
nodes:
  proposer1: proposer
  coordinator1: { roles: coordinator, device: server }
  acceptor1: { roles: acceptor, device: server }
  learner1: learner
  learner2: learner
links:
  - [coordinator1, [proposer1, acceptor1]]
  - [[learner1, learner2], [coordinator1, acceptor1, proposer1]]",
    );
    let mut story = Story::untapped(&topology, 1);
    story.run("load --count 1000; restart learner2 --wipe; wait");
    assert_eq!(story.counter(L2, "snapshots_copied"), 1);
    assert!(story.run("log learner2").contains("are not in learner2.log"));
    story.ends_well();
}

#[test]
fn a_restore_that_loses_state_is_caught_and_keeps_its_evidence() {
    let mut story = counting(0, 1);
    story.run("load --count 2000; restart learner2; load --count 20000");
    assert!(story.run("status").contains("the check has failed, and keeps the evidence"));
    let first = story.verdict().violations.remove(0);
    assert!(first.message.contains("the one that learner2 restored"), "{first:?}");
    let (files, instance) = (files(&story), first.instance.unwrap());
    assert!(files.iter().any(|(name, _)| name.ends_with(EVIDENCE)));
    assert!(files.iter().map(|(_, size)| size).sum::<u64>() < 4 * (64 << 10), "{files:?}");
    assert!(story.log().contains_key(&instance) && !story.log().contains_key(&(instance + 500)));
}

#[test]
fn records_stay_within_their_bound_whoever_is_dead_and_the_verdict_covers_all() {
    let (mut story, keep) = (Story::untapped(&keeping("kv", "keep: 256KiB"), 1), 256 << 10);
    let faults = [
        "status",
        "kill learner2",
        "restart proposer2",
        "kill proposer2",
        "restart learner2",
        "pause learner2",
        "resume learner2",
        "wait; restart learner1 --wipe",
    ];
    for fault in faults {
        story.run(fault);
        story.start("load --count 10000 --concurrency 200");
        for _ in 0..200 {
            story.sleep(10);
            let files = files(&story);
            assert!(
                files.iter().map(|(_, size)| size).sum::<u64>() < keep + keep / 4,
                "{fault}: {files:?}"
            );
        }
    }
    let verdict = story.verdict();
    assert!(
        verdict.ok && verdict.responses_checked && verdict.freed_bytes > 10 * keep,
        "{verdict}"
    );
    assert_eq!((verdict.acknowledged, verdict.uncompared), (80_000, 0));
    assert!(story.run("history").starts_with("warning: records.keep has freed"));
}

#[test]
fn a_run_below_its_bound_and_a_machine_without_snapshots_lose_nothing() {
    struct Plain;
    impl StateMachine for Plain {
        fn apply(&mut self, _: &[u8], _: &mut Vec<u8>) {}
    }
    let plain = Application { machine: Some(Arc::new(|| Box::new(Plain))), workload: None };
    for (keep, application) in [("1MiB", Application::default()), ("16KiB", plain)] {
        let topology = keeping("failover", &format!("keep: {keep}"));
        let mut story = Story::around(Sim::new(&topology, &application, 1).unwrap());
        story.run("load --count 2000; wait");
        assert_eq!((story.run("log").lines().count(), story.verdict().freed_bytes), (2000, 0));
        story.run("restart learner1 --wipe");
        story.ends_well();
    }
}

#[test]
fn whichever_file_of_a_log_is_lost_the_check_fails_if_the_learner_cannot_start() {
    let mut refused = 0;
    for nth in 0.. {
        let mut story = Story::untapped(&keeping("kv", "keep: 64KiB"), 1);
        story.run("load --count 3000 --concurrency 10; kill learner1; load --count 1500");
        let at = story.node(L1).id.index();
        let folder = story.sim.nodes[at].folder();
        let Some(file) = folder.list().unwrap().into_iter().nth(nth) else { break };
        folder.remove(&file).unwrap();
        let verdict = story.verdict();
        if story.attempt("restart learner1").is_err() {
            assert!(!verdict.ok, "without {file}: {verdict}");
            refused += 1;
        }
    }
    assert!(refused > 2);
}
