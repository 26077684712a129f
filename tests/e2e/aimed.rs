//! Faults that are aimed at the leader or at one type of message, and reading registers.

use serde_json::json;

use crate::harness::{Home, datapaths, until};

/// Runs the steps in the simulator, and in namespaces on each datapath.
fn everywhere(topology: &str, steps: &str) {
    let home = Home::new();
    home.write("story.yaml", format!("topology: {topology}\nsteps:{steps}"));
    home.ok("run --sim story.yaml");
    for datapath in datapaths() {
        home.ok(&format!("run --datapath {datapath} story.yaml"));
    }
}

#[test]
fn a_fault_finds_whoever_leads() {
    everywhere(
        "failover",
        "
  - {do: kill leader, output: killed coordinator1}
  - {do: pause leader, output: paused coordinator2}
  - {do: resume leader, output: resumed coordinator2}
  - restart coordinator1
  - wait --leader coordinator2
  - {do: link leader all down, output: 'link coordinator2 <-> acceptor3: down'}
  - wait --leader coordinator1
  - submit after",
    );
}

#[test]
fn a_node_may_be_called_leader_or_all() {
    let home = Home::new();
    home.write("lab.yaml", "nodes: {leader: proposer, s: [coordinator, acceptor], all: learner}\nlinks: [[s, [leader, all]]]");
    home.ok("up lab.yaml");
    assert_eq!(home.json("link s all down")["done"], json!(["link s <-> all: down"]));
    assert_eq!(home.json("kill leader")["done"], json!(["killed leader"]));
}

#[test]
fn a_drop_takes_only_its_type_and_only_so_many() {
    everywhere(
        "fig2",
        "
  - link coordinator all --drop 2a --one-way
  - {do: submit lost --timeout 200ms, exit: 3, output: drop 2A}
  - heal
  - wait
  - link proposer1 coordinator --drop request --count 2 --one-way
  - submit third --via proposer1
  - {do: status, output: 'drop 2 of request (2 frames lost)'}
  - link proposer1 coordinator --drop request --count 2 --one-way
  - {do: status --json, output: '\"count\":2,\"dropped\":0'}
  - submit again --via proposer1
  - {do: status --json, output: '\"count\":2,\"dropped\":2'}",
    );
}

#[test]
fn registers_show_the_votes_even_of_a_dead_switch() {
    everywhere(
        "bare",
        "
  - submit first
  - {do: registers coordinator, output: stamps instance}
  - kill acceptor3
  - submit second
  - kill acceptor1
  - {do: registers acceptor1, output: '\"second\"'}
  - restart acceptor1 --wipe
  - {do: registers acceptor1 --instance 1, output: no slot holds instance 1}",
    );
    for datapath in datapaths() {
        let home = Home::up(&format!("fig2 --datapath {datapath}"));
        home.ok("submit first");
        let instance = home.json("submit second")["instance"].clone();
        let read = || home.json(&format!("registers acceptor2 --instance {instance}"));
        let slot = until("it has voted", || read()["slots"].get(0).cloned());
        assert_eq!(
            [&slot["instance"], &slot["rnd"], &slot["vrnd"], &slot["value"]],
            [&instance, &json!(2), &json!(2), &json!("second")]
        );
        assert_eq!(read()["promise"], 2);
    }
}
