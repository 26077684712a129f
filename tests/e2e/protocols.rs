//! The protocols beside the classic one, and `compare`, as a user meets them.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Home, has, topology};
use crate::observe::tshark;

const ALL: &str = "fig2 fast-paxos netpaxos speculative disk-paxos";

fn column(comparison: &Value, key: &str) -> Value {
    comparison["rows"].as_array().unwrap().iter().map(|row| row[key].clone()).collect()
}

#[test]
fn each_protocol_serves_the_store_and_shows_its_own_messages() {
    for (name, quorum, message) in [
        ("fast-paxos", "is chosen by 3 of 4", "level"),
        ("netpaxos", "it came next from 3 of 3", "request"),
        ("speculative", "is answered alike by 3 of 3", "tentative"),
        ("disk-paxos", "is chosen by 2 of 3", "decision"),
    ] {
        let home = Home::new();
        home.write("lab.yaml", topology(name) + "app: kv\n");
        home.ok("up lab.yaml");
        home.ok("kv put k v");
        home.ok("kv get k").says("v");
        home.ok("load --count 3000 --strict");
        home.ok("down");
        assert_eq!(home.check(), 3002, "{name}");
        home.ok(&format!("trace hello --sim {name}")).says(quorum);
        if has("tshark") {
            home.write(
                "story.yaml",
                format!("topology: {name}\nsteps: [submit hello, sleep 60ms]\n"),
            );
            home.ok("capture --sim story.yaml -w lab.pcapng");
            home.write("paxlab.lua", home.ok("dissector lab.yaml").stdout);
            let shown = tshark(&home, "paxos || paxlab", "_ws.col.Info");
            assert!(shown.contains(message) && shown.contains("hello"), "{shown}");
            assert_eq!(
                tshark(
                    &home,
                    "_ws.lua.error || _ws.malformed || !(paxos || paxlab)",
                    "frame.number"
                ),
                ""
            );
        }
    }
}

#[test]
fn what_a_protocol_cannot_do_is_refused_by_name() {
    let home = Home::new();
    for (name, settings, step, refusal) in [
        ("fast-paxos", "datapath: kernel", "status", "fast does not run on the kernel datapath"),
        ("p4", "paxos: {protocol: disk}", "status", "disk does not run in P4"),
        ("cheap", "paxos: {protocol: fast}", "status", "fast has no standby acceptors"),
        (
            "colocated",
            "paxos: {protocol: disk}",
            "status",
            "keeps coordinators and acceptors apart",
        ),
        ("fig2", "paxos: {protocol: speculative}", "status", "speculative runs on replicas"),
        ("speculative", "paxos: {protocol: classic}", "status", "classic has no replicas"),
        ("speculative", "records: {sync: true}", "status", "speculative answers before it logs"),
        ("speculative", "", "recover", "speculative cannot recover"),
        ("disk-paxos", "paxos: {control: false}", "status", "disk needs elections"),
        (
            "failover",
            "paxos: {protocol: netpaxos}",
            "status",
            "netpaxos has one switch that orders",
        ),
        ("demux", "paxos: {protocol: netpaxos}", "status", "tells switches apart by interface"),
        ("netpaxos", "", "restart learner1 --wipe", "learner1 cannot survive a wipe"),
        ("fig2", "paxos: {protocol: raft}", "status", "unknown protocol `raft`"),
    ] {
        home.write("story.yaml", format!("topology: {name}\n{settings}\nsteps: [{step}]\n"));
        home.run("run story.yaml").exits(2).says(refusal);
    }
    home.run("chaos netpaxos --sim").exits(2).says("protocol netpaxos is safe only while");
}

#[test]
fn compare_counts_what_each_protocol_takes() {
    let home = Home::new();
    for flags in ["--sim", ""] {
        let all = home.json(&format!("compare {ALL} --count 500 --no-pack --rounds 1 {flags}"));
        assert_eq!(column(&all, "name"), json!(Vec::from_iter(ALL.split(' '))));
        assert_eq!(column(&all, "ok"), json!([true, true, true, true, true]));
        assert_eq!(column(&all, "message_delays"), json!([4, 3, 2, 2, 5]));
        for row in all["rows"].as_array().unwrap() {
            let figures = [&row["per_second"], &row["latency_us"]["p50"]];
            assert!(figures.iter().all(|it| it.as_f64().unwrap() > 0.0), "{row}");
            // A request, three or four copies, their answers and a reply.
            assert!(row["frames_per_decision"].as_f64().unwrap() >= 8.0, "{row}");
        }
    }
    assert_eq!(fs::read_dir(home.path("runs")).into_iter().flatten().count(), 0);
}

#[test]
fn a_sweep_shows_that_an_ordering_switch_keeps_decisions_fast() {
    let home = Home::new();
    let faults =
        "--fault 'link proposer1 all --jitter {j}' --fault 'link proposer2 all --jitter {j}'";
    let swept = home.json(&format!(
        "compare fast-paxos fast-unordered --sim --rounds 1 --duration 200ms --rate 4000 {faults} --sweep j=0,1ms -o plot.html"
    ));
    assert_eq!(column(&swept, "value"), json!(["0", "1ms", "0", "1ms"]));
    let slow = column(&swept, "slow_share");
    assert!(slow[1] == 0.0 && slow[3].as_f64().unwrap() > 0.1, "{slow}");
    let page = fs::read_to_string(home.path("plot.html")).unwrap();
    assert_eq!(page.matches("<circle").count(), 4 * 4);
    let by_protocol = home.json("compare fig2 --sim --count 9 --sweep protocol=classic,fast,disk");
    assert_eq!(column(&by_protocol, "message_delays"), json!([4, 3, 5]));
}

#[test]
fn compare_checks_each_round_and_refuses_bad_input_first() {
    let home = Home::new();
    let lossy =
        "--count 20 --concurrency 1 --fault 'link acceptor1 learner1 --drop request --count 1'";
    let ran = home.run(&format!("compare fig2 netpaxos --sim {lossy} --json")).exits(1);
    assert_eq!(column(&ran.json(), "ok"), json!([true, false]));
    home.run("compare fig2 --sim --count 5 --fault 'sleep 5s' --fault 'kill acceptor1'")
        .exits(2)
        .says("ended before the faults");
    home.run("compare fig2 --sim --fault 'kill coordinator' --timeout 50ms")
        .exits(3)
        .says("FAILED");
    for (arguments, why) in [
        ("fig2 speculative --fault 'kill acceptor1'", "unknown node `acceptor1`"),
        ("fig2 --fault 'submit x'", "no fault"),
        ("fig2 --sweep windows=4", "did you mean `window`"),
        ("fig2 --sweep rate=10,0", "numbers above 0"),
        ("fig2 --sweep jitter", "a setting and its values"),
        ("fig2 --sweep window=8 -o no/such/page.html", "cannot write"),
    ] {
        home.run(&format!("compare {arguments}")).exits(2).says(why);
    }
}
