//! The paper's other deployments, and packets that paxlab did not make.

use std::io::Write;
use std::process::Stdio;

use crate::faults::each_lab;
use crate::harness::{Home, datapaths, has, topology, until};
use crate::tool::{Listener, net};

#[test]
fn the_cheap_server_votes_only_while_a_switch_is_away() {
    // Slow beats, so that a busy machine does not make a switch look unwell.
    each_lab("cheap", "heartbeat: 300ms", |home| {
        let votes_during_load = || {
            let before = home.counter("server1", "received_2a");
            home.ok("load --count 2000 --timeout 60s --strict");
            home.counter("server1", "received_2a") - before
        };
        assert_eq!(votes_during_load(), 0);
        for switch in ["switch2", "switch1"] {
            home.ok(&format!("kill {switch}"));
            assert!(votes_during_load() > 0);
            home.ok(&format!("restart {switch}"));
            home.ok("wait --leader switch1");
            until("the server is quiet again", || (votes_during_load() == 0).then_some(()));
        }
    });
}

#[test]
fn a_plain_socket_can_send_the_header_of_the_authors_demo() {
    if !has("python3") {
        return;
    }
    for (name, datapath) in
        datapaths().into_iter().flat_map(|datapath| [("fig2", datapath), ("software", datapath)])
    {
        let (home, text) = (Home::new(), topology(name));
        let graph = text
            .split_once("\nnodes:")
            .unwrap()
            .1
            .replace("proposer2: proposer", "proposer2: host");
        home.write("lab.yaml", format!("paxos: {{instance_bits: 16, round_bits: 8, acceptor_id_bits: 64, value_bytes: 64}}\nnodes:{graph}"));
        home.ok(&format!("up lab.yaml --datapath {datapath}"));
        for (node, round, byte) in
            [("proposer2", "02", "78"), ("proposer1", "00", "61"), ("proposer2", "00", "62")]
        {
            home.ok(&net(
                node,
                &format!("paxos_send 030000{round}00{}{}", "00".repeat(8), byte.repeat(64)),
            ));
        }
        until("both are logged", || (home.log("").len() == 2).then_some(()));
        assert_eq!(home.log(""), ["a".repeat(64), "b".repeat(64)]);
        assert_eq!(home.counter("coordinator", "drop_bad_round"), 1);
        assert_eq!(home.json("check")["opaque"], 2);
        home.run("kill proposer2").exits(2).says("runs no process");
    }
}

#[test]
fn a_running_bare_acceptor_answers_as_the_authors_does() {
    let vectors = include_str!("../../switch/src/tests/data/acceptor-vectors.csv");
    if !has("python3") {
        return;
    }
    let rows: Vec<(&str, &str)> = vectors
        .lines()
        .filter(|line| !line.starts_with('#'))
        .skip(1)
        .map(|line| line.split_once(',').unwrap())
        .collect();
    for datapath in datapaths() {
        let home = Home::new();
        home.write("lab.yaml", topology("bare").replace("paxos:", "paxos:\n  value_bytes: 3"));
        home.ok(&format!("up lab.yaml --datapath {datapath}"));
        home.run("submit a").exits(2).says("too small for a batch");
        let mut answers = Listener::start(&home, "learner1", "paxos_watch eth0");
        let mut sender = home.command(&net("coordinator", "paxos_replay eth2"));
        let mut sender = sender.stdin(Stdio::piped()).spawn().unwrap();
        let (mut lines, mut sent) = (sender.stdin.take().unwrap(), 0);
        // A burst ends at its first 1A, which the kernel datapath leaves to the process: a 2A
        // behind it would overtake it.
        for burst in rows.split_inclusive(|(input, _)| input.starts_with("01")) {
            burst.iter().for_each(|(input, _)| writeln!(lines, "{input}").unwrap());
            sent += burst.len() as u64;
            until("the acceptor has seen the burst", || {
                let counters = &home.node("acceptor1")["counters"];
                let seen = ["received_1a", "received_2a", "drop_malformed"]
                    .map(|name| counters[name].as_u64().unwrap());
                (seen.iter().sum::<u64>() == sent).then_some(())
            });
            for (input, output) in burst.iter().filter(|row| row.1 != "-") {
                assert_eq!(answers.line(), *output, "for {input}");
            }
        }
        drop(lines);
        assert!(sender.wait().unwrap().success());
    }
}
