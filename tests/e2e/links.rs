//! Faults of links, measured from the hosts before, during and after.

use std::io::{BufRead, BufReader};

use serde_json::json;

use crate::harness::{Home, datapaths, has, topology, until, which};
use crate::lifecycle::as_a_plain_user;
use crate::tool::{Listener, net};

const PROBES: usize = 200;

/// UDP probes from one host to another.
struct Probes<'a> {
    home: &'a Home,
    ends: [&'a str; 2],
    receiver: Listener,
    sent: usize,
}

impl<'a> Probes<'a> {
    fn new(home: &'a Home, ends: [&'a str; 2]) -> Probes<'a> {
        Probes { home, ends, receiver: Listener::start(home, ends[1], "udp_receive"), sent: 0 }
    }

    fn send(&mut self, count: usize) {
        self.home
            .ok(&net(self.ends[0], &format!("udp_send {} {} {count}", self.ends[1], self.sent)));
        self.sent += count;
    }

    /// Each probe that arrives, by its number in this burst, with its microseconds under way.
    fn read(&mut self, more: impl Fn(&[(usize, u64)]) -> bool, first: usize) -> Vec<(usize, u64)> {
        let mut arrived = Vec::new();
        while more(&arrived) {
            let line = self.receiver.line();
            let (number, micros) = line.split_once(' ').unwrap();
            arrived.push((number.parse::<usize>().unwrap() - first, micros.parse().unwrap()));
        }
        arrived
    }

    /// Sends a burst under a fault that loses nothing, and waits for `copies` of each probe.
    fn all(&mut self, copies: usize) -> Vec<(usize, u64)> {
        self.send(PROBES);
        self.read(|arrived| arrived.len() < copies * PROBES, self.sent - PROBES)
    }

    /// Sends a burst, runs `mend`, and counts what arrives ahead of one more probe.
    fn survivors(&mut self, mend: &str) -> usize {
        self.send(PROBES);
        self.home.ok(mend);
        self.send(1);
        self.read(
            |arrived| arrived.last().is_none_or(|last| last.0 < PROBES),
            self.sent - PROBES - 1,
        )
        .len()
            - 1
    }
}

#[test]
fn each_fault_does_what_it_says_and_no_more() {
    if !has("python3") {
        return;
    }
    for datapath in datapaths() {
        // Here nothing goes around a fault.
        let home = &Home::up(&format!("bare --datapath {datapath}"));
        let (out, back) = (
            &mut Probes::new(home, ["proposer1", "learner1"]),
            &mut Probes::new(home, ["learner1", "proposer1"]),
        );
        assert_eq!(out.survivors("heal"), PROBES);

        for (fault, mend) in [
            ("link proposer1 coordinator down", "link proposer1 coordinator up"),
            ("partition learner1,acceptor1", "heal"),
        ] {
            for probes in [&mut *out, &mut *back] {
                home.ok(fault);
                assert_eq!(probes.survivors(mend), 0, "{fault}");
            }
        }

        home.ok("link coordinator learner1 down --one-way");
        assert_eq!(
            home.json("status")["faults"],
            json!([{"from": "coordinator", "to": "learner1", "down": true, "partitioned": false, "dropped": 0}])
        );
        assert_eq!(back.all(1).len(), PROBES);
        assert_eq!(out.survivors("heal"), 0);

        // Seven standard deviations either way.
        home.ok("link coordinator learner1 --loss 50%");
        home.ok("status").says("coordinator <-> learner1: loss 50%");
        assert!((50..150).contains(&out.survivors("heal")));

        home.ok("link coordinator learner1 --delay 80ms --jitter 20ms --one-way");
        let delayed = out.all(1);
        assert!(
            delayed.iter().all(|probe| probe.1 >= 60_000)
                && !delayed.is_sorted_by_key(|probe| probe.0)
        );

        home.ok("link coordinator learner1 --duplicate 100%");
        assert!(out.all(2).iter().map(|probe| probe.0).eq((0..2 * PROBES).map(|at| at / 2)));

        home.ok("link coordinator learner1 --reorder 30%");
        assert!(!back.all(1).is_sorted_by_key(|probe| probe.0));

        home.ok("heal");
        assert_eq!(home.json("status")["faults"], json!([]));
        assert_eq!((out.survivors("heal"), back.survivors("heal")), (PROBES, PROBES));
    }
}

#[test]
fn a_topology_can_impair_its_links() {
    let home = Home::new();
    let slow = "  - { between: [[proposer1, proposer2], coordinator], delay: 30ms, one_way: true }";
    home.write(
        "lab.yaml",
        topology("fig2").replace("  - [[proposer1, proposer2], coordinator]", slow),
    );
    home.ok("up lab.yaml");
    home.ok("status").says("proposer1 -> coordinator: delay 30ms");
    assert!(home.json("load --count 4")["latency_us"]["p50"].as_f64() >= Some(30_000.0));
}

#[test]
fn a_fault_that_cannot_be_applied_is_an_error() {
    let home = Home::up("fig2");
    for (line, cause) in [
        ("link proposer1 learner1 down", "no link between"),
        ("link proposer1 coordinator", "say what to do"),
        ("link proposer1 coordinator --loss 0.1", "percentage"),
        ("link proposer1 coordinator --loss 101%", "percentage"),
        ("link proposer1 coordinator --delay 5", "no unit"),
        ("link proposer1 coordinator down --loss 5%", "cannot be used with"),
        ("link proposer1 coordinator --burst 3", "--loss"),
        ("link proposer1 coordinator --drop 2C", "use one of request, 1A"),
        ("link proposer1 coordinator --drop 2B --count 0", "--count"),
        ("link proposer1 coordinator up --carrier", "goes with down"),
        ("link proposer1 coordinator down --carrier --one-way", "cannot be used with"),
        ("link all all down --one-way", "needs a node"),
        ("kill leader coordinator", "named twice"),
        ("registers learner1", "has no registers"),
        ("partition acceptor1 acceptor1,learner1", "named twice"),
        ("kill acceptor1 aceptor2", "did you mean `acceptor2`"),
    ] {
        home.run(line).exits(2).says(cause);
    }
    assert_eq!(
        (home.json("status")["faults"].clone(), home.node("acceptor1")["state"].clone()),
        (json!([]), json!("running"))
    );
    if has("ip") {
        home.ok("exec proposer2 -- ip link delete eth0");
        home.run("link proposer2 coordinator --loss 5%").exits(4).says("cannot apply the fault");
        assert_eq!(home.json("status")["faults"], json!([]));
    }
}

#[test]
fn a_program_that_bypasses_the_qdisc_is_held_to_a_fault_and_counted() {
    if !has("python3") {
        return;
    }
    let home = &Home::up("bare");
    let mut watcher = Listener::start(home, "learner1", "frames_watch");
    home.ok("link proposer1 coordinator down");
    home.ok(&net("proposer1", "frames_send learner1 - 50"));
    until("they are counted", || {
        (home.json("status")["faults"][0]["dropped"].as_u64()?
            + home.json("status")["faults"][1]["dropped"].as_u64()?
            == 50)
            .then_some(())
    });
    for mend in ["link proposer1 coordinator up", "link proposer1 coordinator --delay 1ms"] {
        home.ok(mend);
        home.ok(&net("proposer1", "frames_send learner1 81000001 1"));
        assert_eq!(watcher.line(), "81000001");
    }
    assert_eq!(
        home.json("status")["link_drops"],
        json!([{"from": "proposer1", "to": "coordinator", "fault": 50, "queue": 0}])
    );
}

#[test]
fn vlan_tags_cross_switches_and_slow_links_and_are_captured() {
    if !has("python3") {
        return;
    }
    for datapath in datapaths() {
        let home = &Home::up(&format!("bare --datapath {datapath}"));
        home.ok("link coordinator learner1 --delay 1ms");
        let mut watcher = Listener::start(home, "learner1", "frames_watch");
        let mut capture = home.spawn("capture learner1 -w tags.pcapng --count 3");
        let said = BufReader::new(capture.child().stderr.as_mut().unwrap()).lines().next();
        assert!(said.unwrap().unwrap().contains("listening"));
        for tag in ["8100a064", "88a80007", "-"] {
            home.ok(&net("proposer1", &format!("frames_send learner1 {tag} 1")));
            assert_eq!(watcher.line(), tag);
        }
        capture.finish().exits(0);
        let file = std::fs::read(home.path("tags.pcapng")).unwrap();
        assert!(file.windows(6).any(|it| it == b"\x81\x00\xa0\x64\x88\xb5"));
    }
}

#[test]
fn frames_that_a_full_queue_or_the_shaper_loses_are_counted() {
    if !has("python3") {
        return;
    }
    let home = &Home::new();
    home.write(
        "lab.yaml",
        "mtu: 65000
nodes: {p: proposer, s: [coordinator, acceptor], l: learner, h: host}
links: [[s, [p, l]], {between: [h, s], bandwidth: 64kbit}]",
    );
    home.ok("up lab.yaml");
    home.ok(&net("h", "frames_send l - 10000"));
    until("the queue overflows", || home.json("status")["link_drops"][0]["queue"].as_u64());
    home.ok("status").says("found its queue full");
    // More than the shaper can hold for an hour.
    home.ok("link p s --delay 1h");
    home.ok("exec p -- python3 -c 'import socket\nfor _ in range(2500): socket.socket(type=2).sendto(bytes(60000), (\"l\", 9))'");
    until("the shaper overruns", || {
        (home.json("status")["shaper_overruns"].as_u64()? > 0).then_some(())
    });
}

#[test]
fn a_link_loses_its_carrier_and_gets_it_back_with_its_routes() {
    if !has("ip") || !has("ping") {
        return;
    }
    for datapath in datapaths() {
        let home = Home::up(&format!("fig2 --datapath {datapath}"));
        let lit = || {
            ["proposer1", "coordinator"].map(|node| {
                home.ok(&format!("exec {node} -- ip link show eth0")).stdout.contains("LOWER_UP")
            })
        };
        for mend in ["heal", "link coordinator proposer1 up"] {
            home.ok("link proposer1 coordinator down --carrier").says("no carrier");
            assert_eq!(lit(), [false; 2]);
            home.run("submit lost --via proposer1 --timeout 100ms").exits(3);
            home.ok(mend);
            assert_eq!(lit(), [true; 2]);
            home.ok("exec proposer1 -- ping -c1 -W20 learner1");
            home.ok("submit back --via proposer1");
        }
        home.check();
    }
}

#[test]
fn an_interface_that_is_taken_down_and_up_by_hand_gets_its_routes_back() {
    if !has("ip") || !has("ping") {
        return;
    }
    let home = Home::new();
    let run = |line: &str| as_a_plain_user(&home, line).exits(0);
    let ip = format!("exec proposer1 -- {}", which("ip").unwrap().display());
    let tables = || run(&format!("{ip} route")).stdout + &run(&format!("{ip} neighbour")).stdout;
    run("up fig2");
    let before = tables();
    run(&format!("{ip} link set eth0 down"));
    assert_eq!(tables(), "");
    run(&format!("{ip} link set eth0 up"));
    assert_eq!(tables(), before);
    run("submit back --via proposer1");
    run("down");
}
