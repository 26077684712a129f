//! Runs that last: bounded records, snapshots, power cuts and full disks, in namespaces.

use std::fs;
use std::path::Path;

use crate::harness::{Home, ROOT, datapaths, has, topology};
use crate::standalone::run_wired;

fn bytes_in(folder: &Path) -> u64 {
    fs::read_dir(folder).unwrap().filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
}

fn kv_with(records: &str) -> Home {
    let home = Home::new();
    home.write("lab.yaml", format!("{}records: {{ {records} }}\n", topology("kv")));
    home
}

#[test]
fn a_bounded_lab_checks_every_request_and_says_what_is_gone() {
    let home = kv_with("keep: 2MiB");
    home.ok("up lab.yaml");
    let records = home.run_dir().join("records");
    home.ok("kv put colour red");
    let mut load = home.spawn("load --count 300000 --strict --timeout 60s");
    while load.child().try_wait().unwrap().is_none() {
        home.check();
        assert!(bytes_in(&records) < 4 << 20);
    }
    load.finish().exits(0);
    home.ok("restart learner2 --wipe");
    home.ok("wait");
    assert_eq!(home.counter("learner2", "snapshots_copied"), 1);
    home.ok("kill learner1");
    home.ok("restart learner2");
    home.ok("kv get colour").says("red");
    home.ok("down");

    assert_eq!(home.check(), 300_002);
    home.ok("check").says("freed after checking");
    let log = home.ok("log --json").says("instances 1 to").json_lines();
    assert_eq!(log.last().unwrap()["value"], r#"["get","colour"]"#);
    assert!(!home.ok("history --json").says("records.keep has freed").json_lines().is_empty());
    home.ok("report -o -").says("What is gone");
    let manifest = fs::read_to_string(home.run_dir().join("run.json")).unwrap();
    assert!(manifest.contains(&format!(r#""paxlab": "{}""#, env!("CARGO_PKG_VERSION"))));
}

#[test]
fn a_power_cut_takes_what_is_not_synced_and_recovery_what_is_under_way() {
    for datapath in datapaths() {
        let home = Home::up(&format!("durable --datapath {datapath}"));
        let log = home.run_dir().join("records/learner1.log");
        home.ok("kv put colour red");
        home.ok("wait");
        home.run("recover").exits(2).says("nothing to recover");
        // Votes for instance 2 that would arrive after it has been chosen afresh.
        for link in ["acceptor1 learner1", "acceptor2 learner1", "acceptor3 learner1"] {
            home.ok(&format!("link {link} --delay 3s --one-way"));
        }
        home.ok("kill learner2");
        home.ok("link learner1 coordinator1 down");
        home.ok("link learner1 coordinator2 down");
        home.run("kv put colour green --timeout 100ms").exits(3);
        home.ok("kill learner1");
        let synced = fs::read(&log).unwrap();
        fs::write(&log, [&synced[..], b"not synced"].concat()).unwrap();
        home.ok("power-cut acceptor1 acceptor2 learner1");
        assert_eq!(fs::read(&log).unwrap(), synced);
        home.ok("heal");

        fs::rename(&log, home.path("aside")).unwrap();
        home.run("recover").exits(2).says("learner1.log is missing");
        fs::rename(home.path("aside"), &log).unwrap();
        home.ok("recover").says("ends at instance 1,");
        home.ok("kv get colour").says("red");
        home.ok("load --duration 3s --rate 100");
        home.check();
    }
}

#[test]
fn a_full_file_system_stops_acknowledgements_until_there_is_room() {
    if !has("unshare") {
        return;
    }
    for records in ["sync: false", "sync: true, keep: 256KiB"] {
        let script = "refused() { ! $@; }; mkdir home; mount -t tmpfs -o size=2m small home
            $0 up lab.yaml; trap '$0 down' EXIT
            $0 load --count 5000
            cat /dev/zero > home/ballast || true
            refused $0 load --count 100000 --timeout 500ms
            refused $0 kv put colour red --timeout 200ms
            $0 status
            rm home/ballast; mount -o remount,size=64m home
            # Each node finds the room by itself, at its next try.
            while $0 status | grep notes: > /dev/null; do :; done
            $0 kv put colour blue
            $0 load --count 20000; $0 wait; $0 check";
        let ran = kv_with(records).script("unshare -rm", script);
        ran.exits(0).says("No space left on device").says("kv: ok");
    }
}

#[test]
fn a_load_says_at_once_that_it_would_fill_the_disk() {
    let home = Home::up("fig2");
    for load in ["--duration 30d --rate 1e9", "--count 1000000000000000", "--duration 30d"] {
        let script = format!(
            "$0 load {load} 2> said & until grep -s 'would fill the disk' said; do :; done; kill $!; rm said"
        );
        home.script("", &script).exits(0).says("records: { keep: 1GiB }");
    }
    assert_eq!(home.ok("load --count 1000").stderr, "");
}

#[test]
fn chaos_cuts_the_power_and_keeps_only_what_fails() {
    let home = kv_with("keep: 1MiB, sync: true");
    home.ok("chaos lab.yaml --seed 1 --runs 2 --duration 2s --keep-failed");
    assert_eq!(home.json("list"), serde_json::json!([]));
}

#[test]
fn standalone_nodes_compact_and_recover_by_hand() {
    let home = kv_with("keep: 16KiB, sync: true");
    let story = r#"urls=$(for n in $(seq 400); do echo 127.0.0.1:8080/put; done)
        ip netns exec proposer1 curl -sSf -d key=k -d value=lasting $urls > /dev/null
        for pid in *.pid; do kill -9 $(cat $pid); wait $(cat $pid) || true; done
        if ip netns exec acceptor1 "$0" node nodes/acceptor1.json --recover-after 1; then exit 1; fi
        rm -r nodes/registers learner?.out
        start learner1; start learner2
        until [ $(cat learner?.out | grep -c 'ends at') = 2 ]; do :; done
        last=$(grep -h 'ends at' learner?.out | awk '{ print $NF }' | sort -n | tail -1)
        for node in acceptor{1,2,3} coordinator{1,2}; do start $node --recover-after $last; done
        start proposer2; listening proposer2
        ip netns exec proposer2 curl -sSf '127.0.0.1:8080/get?key=k'"#;
    let Some(ran) = run_wired(&home, &home.json("configs lab.yaml -o nodes"), story) else {
        return;
    };
    assert!(ran.exits(0).says("on blank registers").stdout.starts_with("lasting"));
    assert!(bytes_in(&home.path("nodes/records")) < 24 << 10);
}

#[test]
fn a_run_in_format_2_still_opens() {
    let (home, stored) = (Home::new(), format!("{ROOT}/tests/stored/format-2"));
    assert!(home.program("cp").args(["-r", &stored, "home"]).status().unwrap().success());
    let verdict = home.json("check");
    assert!(verdict["freed_bytes"].as_u64() > Some(0) && verdict["responses_checked"] == true);
    assert_eq!(verdict["acknowledged"], 2002);
    assert_eq!(home.log("learner2").last().unwrap(), r#"["get","colour"]"#);
    assert!(home.ok("history").stdout.contains("colour"));

    // Its learners start from their snapshots, too.
    let plan = home.json("configs home/topology.yaml -o nodes");
    let copied = home
        .script("", "mkdir nodes/records; cp home/runs/stored/records/learner?.log* nodes/records");
    copied.exits(0);
    let story = "for pid in acceptor?.pid coordinator?.pid; do kill -9 $(cat $pid); wait $(cat $pid) || true; done
        rm -r nodes/registers
        until grep -q 'ends at' learner1.out; do :; done
        last=$(awk '/ends at/ { print $NF }' learner1.out)
        for node in acceptor{1,2,3} coordinator{1,2}; do start $node --recover-after $last; done
        ip netns exec proposer1 curl -sSf '127.0.0.1:8080/get?key=colour'";
    let ran = run_wired(&home, &plan, story).map(|ran| ran.exits(0).stdout);
    assert!(ran.is_none_or(|printed| printed.starts_with("red")));
}
