//! Fabrics, long links and crowds, in real namespaces.

use serde_json::json;

use crate::harness::{Home, binary, datapaths, has, until};
use crate::lifecycle::as_a_plain_user;
use crate::tool::{Listener, net};

/// Pings until an answer comes. How long that may take is measured in the simulator.
fn ping(home: &Home, from: &str, to: &str) {
    home.ok(&format!("exec {from} -- ping -c 1 -i 0.05 -w 60 {to}"));
}

#[test]
fn ping_tcp_and_paxos_go_around_dead_switches_and_links() {
    if !has("ping") || !has("python3") {
        return;
    }
    for datapath in datapaths() {
        let home = Home::up(&format!("fat-tree --datapath {datapath}"));
        for fault in ["kill agg1", "pause core3", "link edge7 agg8 down --one-way"] {
            home.ok(fault);
            home.ok("submit around --via proposer1 --timeout 60s");
            ping(&home, "proposer1", "learner2");
            home.run("restart core3");
        }
        let mut receiver = Listener::start(&home, "learner2", "tcp_receive");
        assert_eq!(home.ok(&net("proposer1", "tcp_send learner2")).stdout.trim(), receiver.line());
        home.ok("load --count 5000 --timeout 60s --strict");
        assert_eq!(home.check(), 5003);
    }
}

#[test]
fn the_stores_http_survives_a_failover() {
    if !has("curl") {
        return;
    }
    for datapath in datapaths() {
        let home = Home::up(&format!("kv --datapath {datapath}"));
        home.ok("kv put colour red");
        home.ok("kill coordinator1");
        home.ok("wait");
        home.ok("exec learner1 -- curl -sSfm60 --noproxy '*' proposer1:8080/get?key=colour")
            .says("red");
    }
}

#[test]
fn routes_go_around_someones_own_switch_and_reach_a_bare_host() {
    if !has("ping") || !has("ip") {
        return;
    }
    let home = Home::new();
    let bridge = "ip link add br0 type bridge; for port; do ip link set $port master br0; done; ip link set br0 up; exec sleep 600";
    home.write("lab.yaml", format!(
        "nodes:
  own: {{roles: switch, command: [sh, -c, '{bridge}', sh, '{{interfaces}}'], ready: [sh, -c, 'ip link show br0 | grep -q state.UP']}}
  spare: switch
  left: [coordinator, acceptor]
  right: switch
  p: proposer
  l: learner
  h: host
links: [[[own, spare], [left, right]], [right, p], [left, l], [h, [left, right]]]"));
    home.ok("up lab.yaml");
    home.ok("submit through --timeout 60s");
    ping(&home, "p", "l");
    home.ok("link left h down");
    ping(&home, "l", "h");
    // The bridge is the kernel's, and outlives the program.
    home.ok("exec own -- ip link delete br0");
    home.ok("kill own");
    home.ok("submit around --timeout 60s");
    ping(&home, "l", "h");
    assert_eq!(home.check(), 2);
}

#[test]
fn a_program_that_runs_a_whole_node_routes_beside_its_router() {
    let (home, node) =
        (Home::new(), format!("command: ['{}', node, '{{config}}']", binary().display()));
    let text = crate::harness::topology("leaf-spine")
        .replace("leaf1: acceptor", &format!("leaf1: {{roles: acceptor, {node}}}"));
    home.write("lab.yaml", text);
    home.ok("up lab.yaml");
    for fault in ["link spine1 leaf1 down", "pause leaf1", "resume leaf1", "restart leaf1"] {
        home.ok(fault);
        home.ok("submit v --via proposer2 --timeout 60s");
    }
    home.ok("submit v --via proposer1 --timeout 60s");
    assert_eq!(home.check(), 5);
}

#[test]
fn links_have_their_latency_and_bandwidth_without_root() {
    let home = Home::new();
    home.write(
        "lab.yaml",
        "nodes: {p: proposer, c: coordinator, a: acceptor, l: learner}
links:
  - [c, [p, l]]
  - {between: [c, a], latency: 30ms, one_way: true}
  - {between: [a, c], latency: 10ms, bandwidth: 2Mbit, one_way: true}",
    );
    let run = |line: &str| as_a_plain_user(&home, line).exits(0);
    run("up lab.yaml");
    run("link c a --loss 5%");
    run("heal");
    let status = run("--json status").json();
    let load = run("--json load --count 200 --no-pack --timeout 60s --strict").json();
    run("down");
    assert_eq!(status["faults"], json!([]));
    // A vote is 1,083 bytes. No machine, however slow, can make these too high or too low.
    assert!(load["per_second"].as_f64() <= Some(2e6 / 8.0 / 1083.0), "{load}");
    assert!(load["latency_us"]["p50"].as_f64() >= Some(40_000.0), "{load}");
}

#[test]
fn a_node_knows_only_its_neighbours() {
    if has("ip") {
        let home = Home::up("fat-tree");
        for (node, neighbours) in [("proposer1", 1), ("core1", 4)] {
            assert_eq!(
                home.ok(&format!("exec {node} -- ip neighbour")).stdout.lines().count(),
                neighbours
            );
        }
    }
}

#[test]
fn init_writes_each_shape() {
    let home = Home::new();
    for shape in ["leaf-spine", "fat-tree", "ring", "wan"] {
        for counts in
            ["", "--acceptors 1 --coordinators 1 --learners 1", "--acceptors 9 --coordinators 5"]
        {
            home.write("lab.yaml", home.ok(&format!("init --shape {shape} {counts}")).stdout);
            assert_eq!(home.json("validate lab.yaml")["warnings"], json!([]));
            home.ok("chaos lab.yaml --sim --seed 1 --runs 3");
        }
    }
    assert_eq!(home.ok("init --shape fat-tree").stdout.matches("\n  - [").count(), 32 + 4);
}

#[test]
fn validate_and_up_warn_of_timers_that_are_too_short() {
    let home = Home::new();
    home.write("lab.yaml", crate::harness::topology("wan") + "paxos: {election_timeout: 100ms}");
    for command in ["validate", "up"] {
        assert!(
            home.ok(&format!("{command} lab.yaml")).stderr.contains("warning: election_timeout")
        );
    }
}

#[test]
fn chaos_draws_topologies_for_real_labs_too() {
    let home = Home::new();
    assert_eq!(home.json("chaos --random-topology --seed 1 --runs 3 --duration 500ms")["ok"], true);
    home.run("chaos --sim").exits(2);
    home.run("chaos fig2 --sim --random-topology").exits(2);
}

#[test]
fn hellos_are_traced_only_on_request() {
    let home = Home::up("fig2");
    assert!(!home.ok("trace --control --count 40").stdout.contains("hello"));
    home.ok("link coordinator acceptor1 down");
    until("the link is flooded as down", || {
        home.ok("trace --type links --count 1").stdout.contains(r#""version":"#).then_some(())
    });
}
