//! `export`, and the exported labs at work.

use std::fs;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::harness::{Home, ROOT, Ran, binary, has, is_root, skip, topology};

fn documents(home: &Home, file: &str) -> Vec<Value> {
    let text = fs::read_to_string(home.path(file)).unwrap();
    serde_yaml::Deserializer::from_str(&text).map(|it| Value::deserialize(it).unwrap()).collect()
}

#[test]
fn the_pods_of_kv_decide_survive_kills_and_pass_the_check() {
    if !is_root() {
        return skip("podman's network needs root");
    }
    if !["podman", "runc", "catatonit", "iptables", "strip", "ip", "unshare"].into_iter().all(has) {
        return;
    }
    let home = Home::new();
    let mut script = home.program(format!("{ROOT}/tests/e2e/tools/pods.sh"));
    let ran = Ran::from(script.arg(binary()).output().unwrap()).exits(0);
    let ran = ran.says("colour is green").says("ok: 5,003 acknowledged, 1 unknown");
    ran.says("with one intact acceptor, exit 3").says("not voting");
}

#[test]
fn every_tunnel_leads_to_a_service_and_no_pod_has_a_privilege() {
    let home = Home::new();
    for name in ["kv", "leaf-spine", "p4", "speculative"] {
        let written = home.json(&format!("export kubernetes {name} -o {name} --image x/y:1"));
        let files = written["files"].as_array().unwrap();
        let objects =
            Vec::from_iter(files.iter().flat_map(|it| documents(&home, it.as_str().unwrap())));
        let all = |kind: &'static str| objects.iter().filter(move |it| it["kind"] == kind);
        let nodes =
            home.json(&format!("configs {name} -o plain"))["configs"].as_array().unwrap().len();
        for kind in ["Pod", "Service", "ConfigMap", "PersistentVolumeClaim"] {
            assert_eq!(all(kind).count(), nodes, "{kind}");
        }
        for (pod, map) in all("Pod").zip(all("ConfigMap")) {
            let container = &pod["spec"]["containers"][0];
            assert_eq!(container["image"], "x/y:1");
            assert_eq!(container["securityContext"]["capabilities"], json!({"drop": ["ALL"]}));
            let file = container["command"][2].as_str().unwrap().rsplit('/').next().unwrap();
            let config: Value = serde_json::from_str(map["data"][file].as_str().unwrap()).unwrap();
            for peer in config["tunnels"]["peers"].as_array().unwrap() {
                let (host, _) = peer.as_str().unwrap().split_once(':').unwrap();
                assert!(all("Service").any(|it| it["metadata"]["name"] == host), "{host}");
            }
        }
    }
}

#[test]
fn what_cannot_be_exported_is_refused_or_said() {
    let home = Home::new();
    let lab = |name: &str, more: &str| {
        let nodes = format!("s: [coordinator, acceptor], a: proposer, b_1: learner, {more}");
        let other = more.split(':').next().unwrap();
        home.write(
            "lab.yaml",
            format!("name: {name}\nnodes: {{{nodes}}}\nlinks: [[s, [a, b_1, {other}]]]"),
        );
        home.run("export kubernetes lab.yaml -o pods")
    };
    lab("x", "B.1: learner").exits(2).says("would both be the pod x-b-1");
    lab("9x", "c: learner").exits(2).says("cannot name a service");
    lab("x", "h: host").exits(2).says("export containerlab");
    assert!(!home.path("pods").exists());
    home.ok("export containerlab lab.yaml -o clab").says("h (10.0.0.4) only idles");
    home.ok("export kubernetes wan -o pods").says("latency");
    lab("x", "c: learner").exits(0).says("7 files from outside this lab");
    lab("x", "c: [proposer, learner]").exits(2).says("make it two nodes");
    home.ok("export containerlab bare -o bare").says("two values");
    fs::create_dir(home.path("bare/records")).unwrap();
    home.run("export containerlab bare -o bare").exits(2).says("move them away");
    home.write("kernel.yaml", topology("fig2") + "datapath: kernel\n");
    home.ok("export kubernetes kernel.yaml -o other").says("user datapath");
}

/// Does with namespaces what containerlab does: starts each node's `cmd`, and only then adds the links.
#[test]
fn containerlabs_nodes_wait_for_their_links_and_decide() {
    if !is_root() {
        return skip("`ip netns` needs root");
    }
    if !has("ip") || !has("unshare") {
        return;
    }
    let home = Home::new();
    home.ok("export containerlab kv -o clab");
    let file = &documents(&home, "clab/kv.clab.yml")[0]["topology"];
    let mut script = "mount -t tmpfs run /run\n".to_owned();
    for (name, node) in file["nodes"].as_object().unwrap() {
        assert_eq!(node["binds"], json!([".:/lab"]));
        let command = node["cmd"].as_str().unwrap().replace("/lab/", "clab/");
        script += &format!(
            "ip netns add {name}; ip -n {name} link set lo up
            ip netns exec {name} sh -c 'mount -t tmpfs shm /dev/shm; exec {} {command}' 2> {name}.out &
            until grep -qs waiting {name}.out; do kill -0 $!; done\n",
            binary().display()
        );
    }
    for link in file["links"].as_array().unwrap() {
        let [(a, near), (b, far)] =
            [0, 1].map(|end| link["endpoints"][end].as_str().unwrap().split_once(':').unwrap());
        assert!(near != "eth0" && far != "eth0");
        script += &format!(
            "ip link add {near} netns {a} mtu {mtu} type veth peer {far} netns {b} mtu {mtu}
            ip -n {a} link set {near} up; ip -n {b} link set {far} up\n",
            mtu = link["mtu"]
        );
    }
    script += "until $0 status --lab clab/proposer2.json > /dev/null 2>&1; do :; done
        $0 kv put k v --lab clab/proposer2.json --timeout 60s
        until test -s clab/records/learner1.log -a -s clab/records/learner2.log -a -s clab/records/proposer1.1.history; do :; done
        $0 check clab";
    home.script("unshare -mnpf --mount-proc --kill-child", &script)
        .exits(0)
        .says("ok: 1 acknowledged");
}
