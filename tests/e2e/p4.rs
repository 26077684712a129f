//! P4 programs in labs. The tests that need p4c or bmv2 are ignored unless they are asked for.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::harness::{Home, ROOT, Ran, topology};

fn files(folder: &str, ending: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(format!("{ROOT}/{folder}")).unwrap().map(|it| it.unwrap().path());
    let mut all = Vec::from_iter(all.filter(|it| it.extension().is_some_and(|it| it == ending)));
    all.sort();
    assert!(!all.is_empty(), "{folder}");
    all
}

/// The `p4` topology with another program, and a window that a short run goes round.
fn with_program(program: &str, window: u64) -> String {
    topology("p4").replace("program: paxos", &format!("program: '{program}'"))
        + &format!("paxos: {{ window: {window} }}\n")
}

fn copy_listings(home: &Home) {
    for file in fs::read_dir(format!("{ROOT}/examples/listings")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), home.path("").join(file.file_name())).unwrap();
    }
}

fn edit(home: &Home, file: &str, from: &str, to: &str) {
    let text = fs::read_to_string(home.path(file)).unwrap();
    assert!(text.contains(from), "{file} lacks {from}");
    home.write(file, text.replace(from, to));
}

/// With nothing on PATH but what is in the home's `bin`.
fn bare(home: &Home, line: &str) -> Ran {
    home.command(line).env("PATH", home.path("bin")).output().unwrap().into()
}

#[test]
fn no_committed_json_is_stale() {
    let (switch, mut pairs) = (files("switch/p4", "p4"), Vec::new());
    for json in [files("switch/p4", "json"), files("tests/broken", "json")].concat() {
        pairs.push((json, switch.clone()));
    }
    for source in [files("examples/listings", "p4"), files("p4/tests/programs", "p4")].concat() {
        pairs.push((source.with_extension("json"), vec![source]));
    }
    for (json, sources) in pairs {
        let text = Vec::from_iter(sources.iter().flat_map(|it| fs::read(it).unwrap()));
        let compiled: Value = serde_json::from_slice(&fs::read(&json).unwrap()).unwrap();
        let stamp = &compiled["__meta__"]["source_crc32"];
        assert_eq!(*stamp, crc32fast::hash(&text), "run switch/p4/build.py for {json:?}");
    }
}

#[test]
fn chaos_passes_the_program_and_finds_each_broken_safeguard() {
    let home = Home::new();
    home.write("lab.yaml", with_program("paxos", 16));
    assert_eq!(home.json("chaos lab.yaml --sim --seed 1 --runs 100")["runs"], 100);
    for (bug, window) in [("promise", 256), ("vrnd", 16), ("window", 8)] {
        let json = format!("{ROOT}/tests/broken/{bug}.json");
        home.write("lab.yaml", with_program(&json, window));
        let ran = home.run("chaos lab.yaml --sim --seed 1 --runs 2000 --json").exits(1);
        let failure = &ran.json()["failures"][0];
        assert!(failure["steps"].as_u64() <= Some(15), "{bug}: {failure}");
        home.run(&format!("run --sim {}", failure["scenario"])).exits(1);
        let verdict = home.run("--json check").exits(1).json();
        assert!(verdict["violations"].to_string().contains("bad_choice"), "{bug}: {verdict}");
    }
}

#[test]
fn the_program_fills_any_place_in_a_topology() {
    let home = Home::new();
    for name in ["colocated", "cheap", "server-backup", "software", "leaf-spine"] {
        let mut lab: serde_yaml::Value = serde_yaml::from_str(&topology(name)).unwrap();
        for (_, node) in lab["nodes"].as_mapping_mut().unwrap() {
            if node.is_string() {
                *node = serde_yaml::to_value(json!({"roles": node.as_str()})).unwrap();
            }
            let roles = format!("{:?}", node["roles"]);
            let is_switch =
                ["switch", "acceptor", "coordinator"].iter().any(|it| roles.contains(it));
            if is_switch && node["device"] != "server" {
                node["program"] = "paxos".into();
            }
        }
        home.write("lab.yaml", serde_yaml::to_string(&lab).unwrap());
        home.ok("validate lab.yaml").says("runs the P4 program paxos");
        home.ok("chaos lab.yaml --sim --seed 1 --runs 10");
    }
}

#[test]
fn a_lab_shows_its_tables_and_registers_and_keeps_them_through_a_kill() {
    let home = Home::up("p4");
    home.ok("trace hi --tables").says("ingress.identity").says("handle_2a").says("instance 1: hi");
    home.ok("wait");
    home.ok("kill acceptor1");
    home.ok("restart acceptor1");
    let registers = home.json("registers acceptor1");
    assert_eq!(registers["slots"][0]["value"], "hi", "{registers}");
    home.ok("registers acceptor1 vrnds").says("vrnds");
    home.run("registers acceptor1 vrnd").exits(2).says("vrnds");
    let node = home.node("acceptor1");
    assert_eq!((&node["voting"], &node["target"]), (&json!(true), &json!("embedded")));
    home.ok("exec proposer1 -- ping -c 1 learner2");
    home.ok("load --count 20000");
    assert_eq!((home.check(), home.counter("acceptor2", "program_faults")), (20_001, 0));
}

const STORY: &str = "topology: lab.yaml\nsteps: [submit a, kill acceptor2, load --count 100]\n";

#[test]
fn the_listings_alone_decide_values() {
    let home = Home::new();
    copy_listings(&home);
    home.write("story.yaml", STORY);
    for flags in ["", "--sim"] {
        bare(&home, &format!("run story.yaml {flags}")).exits(0);
        assert_eq!(home.check(), 101);
    }
}

#[test]
fn what_cannot_run_is_refused_before_the_lab_starts() {
    let home = Home::new();
    for (file, from, to, message) in [
        ("acceptor.txt", "handle_2a 3", "handle_2a 300", "acceptor.txt:2: "),
        ("coordinator.txt", "hosts", "host", "coordinator.txt:8: there is no table `host`"),
        ("lab.yaml", "{name}", "{nmae}", "the placeholders here are"),
        ("lab.yaml", "round_bits: 8", "round_bits: 16", "the topology's round_bits is 16"),
        ("lab.yaml", "value_bytes: 64", "value_bytes: 60", "value_bytes is 60"),
        ("lab.yaml", "control: false", "control: true", "can take no part in elections"),
        ("lab.yaml", "listings.json", "listings.txt", "is no program"),
        ("lab.yaml", "listings.json", "paxos", "paxlab p4 new"),
        ("lab.yaml", "learner1: learner", "learner1: { roles: learner, program: paxos }", "switch"),
        ("listings.json", "register_write", "register_swap", "listings.p4:"),
        ("listings.json", "\"parsers\"", "parsers", "listings.json"),
    ] {
        copy_listings(&home);
        edit(&home, file, from, to);
        home.run("up lab.yaml").exits(2).says(message);
    }
    assert_eq!(home.json("list"), json!([]));
    bare(&home, "up p4 --target bmv2").exits(4).says("needs simple_switch on PATH");
}

#[test]
fn a_new_program_runs_at_once_and_is_compiled_once_for_each_edit() {
    let home = Home::new();
    home.ok("p4 new mine");
    home.run("p4 new mine").exits(2).says("exists");
    bare(&home, "run --sim mine/scenario.yaml").exits(0);
    edit(&home, "mine/acceptor.p4", "// 0 after", "// Zero after");
    bare(&home, "validate mine/topology.yaml").exits(4).says("install p4c");

    // It stands in for the compiler, and notes its arguments.
    fs::create_dir(home.path("bin")).unwrap();
    let calls = home.path("calls");
    let script = format!(
        "#!/bin/sh\necho \"$@\" >> {calls:?}\nwhile [ $1 != -o ]; do shift; done\n/bin/cp '{ROOT}/switch/p4/paxos.json' $2\n"
    );
    home.write("bin/p4c-bm2-ss", script);
    fs::set_permissions(home.path("bin/p4c-bm2-ss"), PermissionsExt::from_mode(0o755)).unwrap();
    let compiled = || {
        bare(&home, "validate mine/topology.yaml").exits(0);
        fs::read_to_string(&calls).unwrap().matches("-DPAXLAB_ROUND_BITS=32").count()
    };
    assert_eq!([compiled(), compiled()], [1, 1]);
    edit(&home, "mine/headers.p4", "// The formats", "// Our formats");
    assert_eq!(compiled(), 2);
    edit(&home, "mine/topology.yaml", "paxos:\n", "paxos:\n  instance_bits: 32\n");
    bare(&home, "validate mine/topology.yaml")
        .exits(2)
        .says("acceptor.p4:22: paxos_h.inst has 64 bits");
}

#[test]
fn a_packet_test_has_an_exit_status_for_each_outcome() {
    let (home, programs) = (Home::new(), Path::new(ROOT).join("p4/tests/programs"));
    let test = |name: &str| home.run(&format!("p4 test {:?} test.stf", programs.join(name)));
    fs::copy(programs.join("copies.stf"), home.path("test.stf")).unwrap();
    test("copies.json").exits(0).says("ok: 9 packets in");
    edit(&home, "test.stf", "mirroring_add 5 4", "mirroring_add 5 3");
    test("copies.json").exits(1).says("never came on port 4");
    edit(&home, "test.stf", "mirroring_add 5 3", "tcam_2bit_mode");
    test("copies.json").exits(2).says("test.stf:6: ");
    home.write("test.stf", "# nothing\n");
    test("copies.json").exits(2).says("nothing would be tested");
}

#[test]
#[ignore = "needs p4c"]
fn an_edited_program_is_compiled_for_the_topology_and_its_bug_is_caught() {
    let home = Home::new();
    home.ok("p4 new .");
    let header = "paxos:\n  instance_bits: 32\n  round_bits: 16\n  acceptor_id_bits: 8\n  value_bytes: 100\n";
    edit(&home, "topology.yaml", "paxos:\n", header);
    home.ok("chaos topology.yaml --sim --seed 1 --runs 50");
    edit(&home, "acceptor.p4", "vrnds.write(slot, paxos.rnd);", "vrnds.write(slot, paxos.round);");
    home.run("validate topology.yaml").exits(2).says("acceptor.p4(");
    edit(&home, "acceptor.p4", "vrnds.write(slot, paxos.round);", "");
    home.run("chaos topology.yaml --sim --seed 1 --runs 2000").exits(1).says("paxlab run");
}

#[test]
#[ignore = "needs bmv2"]
fn the_same_files_run_on_bmv2() {
    let home = Home::new();
    let scenarios = format!("'{ROOT}/topologies/scenarios/'p4-");
    home.ok(&format!("run --target bmv2 {scenarios}failover.yaml {scenarios}wipe.yaml"));
    copy_listings(&home);
    home.write("story.yaml", STORY);
    home.ok("run story.yaml --target bmv2");

    home.ok("up p4 --target bmv2");
    home.ok("submit a");
    home.ok("wait");
    assert_eq!(home.json("registers acceptor1")["highest_vote"], 1);
    home.ok("kill coordinator1 coordinator2");
    home.ok("restart acceptor1");
    assert_eq!(home.node("acceptor1")["voting"], false);
    home.ok("restart coordinator1");
    home.ok("wait");
    home.ok("kill acceptor2");
    home.ok("submit b");
    assert_eq!(home.check(), 2);
}
