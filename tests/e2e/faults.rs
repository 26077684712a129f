//! Faults of nodes in real namespaces, on each datapath, with `check` passing after each.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{Background, Home, datapaths, topology, until};
use crate::lifecycle::signal;

/// Runs `story` on each datapath, on a shipped topology with extra `paxos` settings.
pub(crate) fn each_lab(name: &str, settings: &str, story: impl Fn(&Home)) {
    for datapath in datapaths() {
        let (home, text) = (Home::new(), topology(name));
        let (head, rest) = text.split_once("\nnodes:").unwrap();
        let head = if settings.is_empty() { head.into() } else { format!("paxos: {{{settings}}}") };
        home.write("lab.yaml", format!("{head}\nnodes:{rest}"));
        home.ok(&format!("up lab.yaml --datapath {datapath}"));
        story(&home);
        home.ok("down");
        assert!(home.check() > 0, "on the {datapath} datapath");
    }
}

/// A load that runs until it is dropped. Returns once it is under way.
fn steady_load(home: &Home) -> Background {
    let load = home.spawn("load --duration 10m --rate 10000 --timeout 60s");
    flows(home);
    load
}

fn reach(home: &Home) -> u64 {
    home.json("status")["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|node| node["applied"].as_u64())
        .max()
        .unwrap()
}

fn flows(home: &Home) {
    let before = reach(home);
    until("the log grows", || (reach(home) > before + 20).then_some(()));
}

/// Ends a load, and waits for the learners to hold the same log.
fn logs_converge(home: &Home, load: Background) {
    drop(load);
    until("the logs are equal", || (home.log("learner1") == home.log("learner2")).then_some(()));
}

#[test]
fn a_majority_of_acceptors_is_needed_and_enough() {
    each_lab("fig2", "", |home| {
        home.ok("kill acceptor2");
        home.ok("submit one");
        home.run("kill acceptor2").exits(2).says("it is killed");
        home.ok("kill acceptor3");
        home.run("submit two --timeout 400ms").exits(3).says("there is no quorum");
        home.run("load --count 1000000 --timeout 200ms").exits(3).says("acknowledged nothing");
        assert_eq!(home.log(""), ["one"]);
        home.ok("restart acceptor2");
        home.ok("submit three");
    });
}

#[test]
fn a_restarted_coordinator_overwrites_nothing() {
    each_lab("fig2", "", |home| {
        home.ok("load --count 3000 --timeout 60s");
        let before = home.log("");
        home.ok("kill coordinator");
        assert_eq!(home.json("status")["leader"], json!(null));
        home.ok("restart coordinator --wipe");
        home.ok("submit after");
        assert_eq!(home.log(""), [before, vec!["after".into()]].concat());
    });
}

#[test]
fn a_learner_restarted_under_load_ends_with_the_same_log() {
    each_lab("fig2", "", |home| {
        let load = steady_load(home);
        home.ok("kill learner1");
        flows(home);
        home.ok("restart learner1");
        flows(home);
        logs_converge(home, load);
    });
}

#[test]
fn a_standby_replaces_a_killed_leader_and_loses_no_request() {
    each_lab("failover", "", |home| {
        let load = home.spawn("load --count 20000 --rate 10000 --timeout 60s --strict");
        flows(home);
        home.ok("kill coordinator1");
        home.ok("wait --leader coordinator2");
        load.finish().exits(0);
        assert!(home.json("status")["term"].as_u64() > Some(1));
    });
}

#[test]
fn a_paused_leader_is_replaced_and_resumes_harmlessly() {
    each_lab("failover", "", |home| {
        let load = steady_load(home);
        home.ok("pause coordinator1");
        assert_eq!(home.node("coordinator1")["state"], "paused");
        home.ok("wait --leader coordinator2");
        flows(home);
        home.ok("resume coordinator1");
        home.run("resume coordinator1").exits(2).says("it is running");
        flows(home);
        logs_converge(home, load);
    });
}

#[test]
fn a_paused_acceptor_does_not_vote() {
    // The leader is patient here, so that only the pause can keep the votes away.
    each_lab("fig2", "election_timeout: 60s", |home| {
        home.ok("pause acceptor1 acceptor2");
        home.run("submit frozen --timeout 200ms").exits(3).says("acceptor1 is paused");
        home.ok("resume acceptor1 acceptor2");
        home.ok("submit thawed");
    });
}

#[test]
fn each_acceptor_can_be_wiped_in_turn() {
    each_lab("fig2", "", |home| {
        let load = steady_load(home);
        for acceptor in ["acceptor1", "acceptor2", "acceptor3"] {
            home.ok(&format!("restart {acceptor} --wipe"));
            home.ok("wait");
            until("it votes again", || (home.counter(acceptor, "sent_2b") > 0).then_some(()));
        }
        logs_converge(home, load);
    });
}

#[test]
fn with_a_majority_wiped_the_lab_says_so() {
    each_lab("fig2", "", |home| {
        home.ok("submit before");
        home.ok("restart acceptor1 acceptor2 --wipe");
        home.run("submit after --timeout 500ms")
            .exits(3)
            .says("no quorum")
            .says("acceptor1 is wiped");
        assert_eq!(home.json("status")["not_voting"], json!(["acceptor1", "acceptor2"]));
        home.ok("restart acceptor3 --wipe --if-survivable").says("not wiped");
    });
}

#[test]
fn each_node_can_be_killed_and_restarted_20_times() {
    each_lab("failover", "", |home| {
        let load = steady_load(home);
        let status = home.json("status");
        for node in status["nodes"].as_array().unwrap().iter().cycle().take(20 * 9) {
            home.ok(&format!("kill {}", node["name"]));
            home.ok(&format!("restart {}", node["name"]));
        }
        flows(home);
        logs_converge(home, load);
    });
}

#[test]
fn a_learner_that_was_away_or_wiped_catches_up_with_no_new_traffic() {
    each_lab("fig2", "window: 64", |home| {
        home.ok("kill learner2");
        home.ok("load --count 2000 --no-pack --timeout 60s --strict");
        for restart in ["restart learner2", "restart learner1 --wipe"] {
            home.ok(restart);
            home.ok("wait --timeout 60s");
            assert_eq!(home.log("learner1").len(), 2000);
            assert!(home.log("learner1") == home.log("learner2"));
        }
    });
}

#[test]
fn every_request_is_acknowledged_with_every_link_impaired() {
    each_lab("fig2", "", |home| {
        for link in home.json("status")["links"].as_array().unwrap() {
            home.ok(&format!(
                "link {} {} --loss 10% --duplicate 10% --reorder 10%",
                link[0], link[1]
            ));
        }
        assert_eq!(home.json("load --count 10000 --timeout 60s --strict")["acknowledged"], 10_000);
        assert!(
            home.counter("learner1", "repeats_skipped") > 0
                && home.counter("coordinator", "repaired") > 0
        );
    });
}

#[test]
fn a_minority_decides_nothing_and_heals() {
    each_lab("failover", "", |home| {
        let load = steady_load(home);
        home.ok("partition proposer1,coordinator1,acceptor1,learner1");
        home.run("submit minority --via proposer1 --timeout 600ms").exits(3);
        let stuck = home.node("learner1")["applied"].clone();
        home.ok("submit majority --via proposer2");
        assert_eq!(home.node("learner1")["applied"], stuck);
        home.ok("heal");
        home.ok("submit healed --via proposer1");
        logs_converge(home, load);
    });
}

#[test]
fn out_of_instances_it_stops_and_says_so() {
    each_lab("fig2", "instance_bits: 16, value_bytes: 40", |home| {
        home.run("load --count 70000 --no-pack --timeout 2s").exits(3).says("out of instances");
        assert_eq!(reach(home), 65535);
    });
}

#[test]
fn a_crash_just_before_a_kill_or_down_is_still_a_crash() {
    let home = Home::new();
    for how in [Signal::SIGKILL, Signal::SIGTERM] {
        for next in ["down", "restart acceptor1", "check"] {
            home.ok("up fig2");
            signal(&home.node("acceptor1")["pid"], how);
            home.run(next).exits(i32::from(next == "check"));
            home.ok("down");
            home.run("check").exits(1).says("acceptor1 crashed by itself");
        }
    }
}

#[test]
fn wait_does_not_pass_a_lab_that_cannot_decide() {
    let home = Home::up("failover");
    home.ok("load --count 100");
    home.ok("wait");
    home.ok("partition coordinator1");
    home.run("wait --leader coordinator1 --timeout 500ms").exits(3);
    home.ok("heal");
    home.ok("wait");
    home.ok("kill learner1 learner2");
    home.run("wait --timeout 300ms").exits(3).says("no learner is running");
    home.ok("restart learner1 learner2 --wipe");
    home.run("wait --timeout 500ms").exits(3);
}

#[test]
fn a_load_that_outlives_its_lab_says_so() {
    let home = Home::up("fig2");
    let load = steady_load(&home);
    home.ok("down");
    load.finish().exits(3).says("the lab ended");
}

#[test]
fn a_node_that_crashes_by_itself_is_never_a_pass() {
    let home = Home::up("fig2");
    home.ok("submit fine");
    signal(&home.node("acceptor3")["pid"], Signal::SIGTERM);
    until("it has crashed", || (home.node("acceptor3")["state"] == "crashed").then_some(()));
    home.ok("restart acceptor3");
    home.run("check").exits(1).says("acceptor3 crashed by itself").says("SIGTERM");
    home.ok("down");
    assert_eq!(
        home.run("check --json").exits(1).json()["violations"][0]["nodes"],
        json!(["acceptor3"])
    );
}
