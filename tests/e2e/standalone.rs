//! `paxlab node` with no controller.

use std::fs;

use serde_json::Value;

use crate::harness::{Home, ROOT, Ran, has, is_root, skip};

/// Wires and starts the nodes of `kv`, whose configs are in `nodes`, as `plan` says. Then it runs
/// the shell lines of `story`. Gives nothing where this cannot be done.
pub(crate) fn run_wired(home: &Home, plan: &Value, story: &str) -> Option<Ran> {
    if !is_root() {
        skip("`ip netns` needs root");
        return None;
    }
    if !has("ip") || !has("unshare") {
        return None;
    }
    // Private mounts, network and PIDs, so that all of it ends with the script.
    let mut script = "set -e; mount -t tmpfs run /run; trap 'cat ./*.out' EXIT\n".to_owned();
    let names: Vec<String> = plan["configs"]
        .as_array()
        .unwrap()
        .iter()
        .map(|file| file.as_str().unwrap()[6..].replace(".json", ""))
        .collect();
    script.extend(
        names.iter().map(|name| format!("ip netns add {name}; ip -n {name} link set lo up\n")),
    );
    for link in plan["links"].as_array().unwrap() {
        let [a, b] = [&link[0], &link[1]].map(|end| (&end["node"], &end["interface"]));
        script +=
            &format!("ip link add {} netns {} type veth peer {} netns {}\n", a.1, a.0, b.1, b.0);
        script.extend(
            [a, b].map(|(node, interface)| format!("ip -n {node} link set {interface} up\n")),
        );
    }
    script += "start() { ip netns exec $1 \"$0\" node nodes/$1.json ${@:2} >> $1.out 2>&1 & echo $! > $1.pid; }\n";
    script.extend(names.iter().map(|name| format!("start {name}\n")));
    script += "listening() { until ip netns exec $1 ss -Hltn | grep -q :8080; do kill -0 $(cat $1.pid); done; }
        listening proposer1; listening proposer2\n";
    Some(home.script("unshare -mnpf --mount-proc --kill-child", &(script + story)))
}

/// Uses the store across the death of the leader.
pub(crate) fn run_kv_nodes(home: &Home, plan: &Value) {
    let story = "ip netns exec proposer1 curl -sSf -d key=k -d value=wired 127.0.0.1:8080/put
        for node in coordinator1 acceptor1; do kill -9 $(cat $node.pid); wait $(cat $node.pid) || true; done
        start acceptor1
        ip netns exec proposer2 curl -sSf '127.0.0.1:8080/get?key=k'";
    let Some(ran) = run_wired(home, plan, story) else { return };
    ran.exits(0).says("Successwired").says("leads term");
    assert!(fs::metadata(home.path("nodes/records/learner1.log")).unwrap().len() > 12);
}

#[test]
fn nodes_run_on_interfaces_that_others_made() {
    let home = Home::new();
    run_kv_nodes(&home, &home.json("configs kv -o nodes"));
}

#[test]
fn commands_reach_the_nodes_and_check_goes_by_each_machines_clock() {
    let home = Home::new();
    // proposer2 starts again with a clock that is a day ahead, as on another machine.
    let story = r#"export PAXLAB_LAB=nodes/proposer1.json
        answers() { until $0 status --lab nodes/$1.json > /dev/null 2>&1; do kill -0 $(cat $1.pid); done; }
        answers proposer2; kill -9 $(cat proposer2.pid); wait $(cat proposer2.pid) || true
        $0 kv get k --lab nodes/proposer2.json || echo "exit $?"
        ip netns exec proposer2 unshare -Tf --monotonic 86400 $0 node nodes/proposer2.json & echo $! > proposer2.pid
        answers proposer1; answers proposer2; answers learner1; answers learner2
        ip netns exec proposer1 $0 node nodes/proposer1.json || echo "a second start, exit $?"
        $0 kv put k ahead --lab nodes/proposer2.json --timeout 60s
        $0 submit '["get","k"]' --timeout 60s
        $0 load --count 500 --strict --timeout 60s
        $0 load --count 500 --strict --timeout 60s --lab nodes/
        $0 status --json > one.json; $0 status --json --lab nodes/ > all.json
        $0 kill acceptor1 || echo "exit $?""#;
    let Some(ran) = run_wired(&home, &home.json("configs kv -o nodes"), story) else { return };
    ran.exits(0).says("proposer2 does not answer").says("\"ahead\"").says("have no controller");
    let running = |file: &str| {
        let status: Value = serde_json::from_slice(&fs::read(home.path(file)).unwrap()).unwrap();
        status["nodes"].as_array().unwrap().iter().filter(|it| it["state"] == "running").count()
    };
    assert_eq!((running("one.json"), running("all.json")), (1, 9));
    let verdict = home.json("check nodes");
    assert_eq!(verdict["acknowledged"], 1002);
    assert!(
        verdict["left_out"].to_string().contains("proposer1.1, proposer2.1 | proposer2.2"),
        "{verdict}"
    );
    home.ok("history --lab nodes/").says("different clocks");

    // Within one clock, real time still counts.
    let record = |name: &str| home.path("nodes/records").join(name);
    fs::copy(record("proposer1.1.clock"), record("proposer2.2.clock")).unwrap();
    home.run("check nodes").exits(1).says("real_time_order");
    fs::write(record("proposer2.2.clock"), "").unwrap();
    for file in ["learner2.log", "proposer2.2.history", "proposer1.boots"] {
        fs::rename(record(file), home.path("aside")).unwrap();
        home.run("check nodes").exits(1).says(&format!("{file} is missing"));
        fs::rename(home.path("aside"), record(file)).unwrap();
    }
    home.run("check --lab nodes/proposer1.json").exits(2).says("gather all");
    fs::copy(record("proposer1.1.history"), record("proposer1.3.history")).unwrap();
    home.run("check nodes").exits(2).says("mixes two labs");
    fs::remove_file(record("proposer1.3.history")).unwrap();
    // As copies that failed.
    let learner = ["learner1.log", "learner2.log"]
        .into_iter()
        .min_by_key(|it| record(it).metadata().unwrap().len())
        .unwrap();
    let cut =
        |len| fs::File::options().write(true).open(record(learner)).unwrap().set_len(len).unwrap();
    cut(12);
    home.ok("check nodes").says("after instance 0").says("1 of the 2 starts of proposer1");
    cut(0);
    home.run("check nodes").exits(1).says("is empty");
}

/// A switch `s` that coordinates and accepts, between the hosts `a` and `b`.
fn lone_switch(datapath: &str) -> Home {
    let home = Home::new();
    home.write("lab.yaml", format!(
        "datapath: {datapath}\nnodes: {{s: [coordinator, acceptor], a: proposer, b: learner}}\nlinks: [[s, [a, b]]]"
    ));
    home.ok("configs lab.yaml -o nodes");
    home
}

#[test]
fn a_failed_first_start_wipes_nothing_and_tcp_passes_with_offloads_on() {
    if !is_root() {
        return skip("`ip netns` needs root");
    }
    if !has("ip") || !has("unshare") || !has("python3") {
        return;
    }
    let script = format!(
        r#"mount -t tmpfs run /run
        "$0" node nodes/s.json || echo "exit $?"
        for end in 'a 0 2 3' 'b 1 3 2'; do
            set -- $end
            ip netns add $1
            ip link add eth$2 up type veth peer eth0 address 02:00:0a:00:00:0$3 netns $1
            ip -n $1 link set eth0 up
            ip -n $1 address add 10.0.0.$3/24 dev eth0
            ip -n $1 neighbour add 10.0.0.$4 lladdr 02:00:0a:00:00:0$4 dev eth0
        done
        "$0" node nodes/s.json 2> s.out &
        until grep -q 'leads term' s.out; do kill -0 $!; done
        ip netns exec b python3 '{ROOT}/tests/e2e/tools/net.py' tcp_receive > got &
        until test -s got; do kill -0 $!; done
        ip netns exec a python3 '{ROOT}/tests/e2e/tools/net.py' tcp_send 10.0.0.3 > sent
        wait $!
        grep -f sent got"#
    );
    let ran = lone_switch("user").script("unshare -mnpf --mount-proc --kill-child", &script);
    ran.exits(0).says("use the interface eth0").says("exit 4");
}

#[test]
fn a_kernel_switch_says_what_to_mount() {
    if !is_root() {
        return skip("the kernel datapath needs root");
    }
    if has("ip") && has("unshare") {
        let script = "mount -t tmpfs none /sys/fs; ip link add eth0 type veth peer eth1; $0 node nodes/s.json";
        lone_switch("kernel").script("unshare -mn", script).exits(4).says("mount -t bpf");
    }
}
