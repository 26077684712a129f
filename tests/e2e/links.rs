//! Faults of links, measured from the hosts before, during and after.

use serde_json::json;

use crate::harness::{Home, datapaths, has, topology};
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
            json!([{"from": "coordinator", "to": "learner1", "down": true, "partitioned": false}])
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
