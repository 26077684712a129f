//! `run` and `chaos`: a verdict that a CI job can trust.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{Home, ROOT, Ran, datapaths, has, topology, until};
use crate::lifecycle::{processes, signal};

fn shipped() -> Vec<String> {
    let files = fs::read_dir(format!("{ROOT}/topologies/scenarios")).unwrap();
    files.map(|file| format!("'{}'", file.unwrap().path().display())).collect()
}

fn run(home: &Home, steps: &str, flags: &str) -> Ran {
    home.write("story.yaml", format!("topology: fig2\nsteps:\n{steps}\n"));
    home.run(&format!("run story.yaml {flags}"))
}

#[test]
fn every_shipped_scenario_passes_in_the_simulator() {
    let files = shipped();
    Home::new()
        .ok(&format!("run --sim {}", files.join(" ")))
        .says(&format!("{} passed, 0 failed", files.len()));
}

#[test]
fn every_shipped_scenario_passes_in_namespaces() {
    let (home, mut files) = (Home::new(), shipped());
    for datapath in datapaths() {
        // Only the classic protocol runs in the kernel.
        files.retain(|file| {
            datapath == "user"
                || !["paxos", "speculative"]
                    .iter()
                    .any(|it| file.rsplit('/').next().unwrap().contains(it))
        });
        let ran = home.ok(&format!("run --datapath {datapath} {}", files.join(" ")));
        ran.says(&format!("{} passed, 0 failed", files.len()))
            .says(r#"instance 1: learner1.log has "first""#);
    }
    assert_eq!(processes(&home), 0);
}

#[test]
fn each_way_to_fail_has_its_own_message() {
    let home = Home::new();
    for flags in ["", "--sim"] {
        for (steps, exit, message) in [
            ("- {do: submit a, output: zebra}", 1, "the output lacks `zebra`"),
            ("- {do: submit a, exit: 3}", 1, "exited 0, not 3"),
            ("- submit a\n- kill aceptor1", 2, "line 4: step 2 (`kill aceptor1`): unknown node"),
            ("- sumbit a", 2, "submit"),
            ("- down", 2, "scenario's own lab"),
            ("- exec learner1 -- true && false", 2, "`&&` would be a plain argument"),
            ("- {do: log --follow, background: true}", 2, "never end"),
            ("- sleep 2", 2, "no unit"),
            ("  []", 2, "no steps"),
            (
                "- kill coordinator\n- load --duration 100ms --timeout 50ms",
                3,
                "acknowledged nothing",
            ),
            (
                "- kill coordinator\n- {do: submit a --timeout 50ms, background: true}\n- heal",
                1,
                "background step 2",
            ),
            ("- submit a\ncheck: violation", 1, "expects a violation"),
        ] {
            let runs = home.json("list").as_array().unwrap().len();
            run(&home, steps, flags).exits(exit).says(message);
            assert_eq!(
                home.json("list").as_array().unwrap().len(),
                runs + usize::from(exit != 2),
                "{steps}"
            );
        }
    }
    run(&home, "- {do: submit '|', output: '|'}", "--junit story.yaml").exits(2).says("overwrite");
    home.ok("run story.yaml --sim");
    home.run("chaos bare --sim").exits(2).says("control: false");
    run(&home, "- submit a\n- exec learner1 -- true", "--sim")
        .exits(2)
        .says("the simulator cannot");
    run(&home, "- {do: exec learner1 -- sleep 600, timeout: 100ms}", "").exits(1).says("timeout");
    assert_eq!(processes(&home), 0);
}

/// Starts a scenario that waits for the file `go`, and returns once its lab is up.
fn waiting_run(home: &Home) -> crate::harness::Background {
    let wait = "exec learner1 -- sh -c 'touch up; until [ -e go ]; do sleep 0.01; done'";
    home.write("story.yaml", format!("topology: fig2\nsteps:\n- submit a\n- {wait}\n- submit b\n"));
    let running = home.spawn("run story.yaml --junit results.xml");
    until("the lab is up", || fs::remove_file(home.path("up")).ok());
    running
}

#[test]
fn a_node_that_dies_outside_the_schedule_fails_the_run() {
    let home = Home::new();
    let running = waiting_run(&home);
    signal(&home.node("acceptor1")["pid"], Signal::SIGKILL);
    until("it has crashed", || (home.node("acceptor1")["state"] == "crashed").then_some(()));
    home.write("go", "");
    running.finish().exits(1).says("died outside the schedule: acceptor1");
}

#[test]
fn an_interrupted_run_tears_down_and_keeps_its_folder() {
    let home = Home::new();
    for (how, exit) in [(Signal::SIGKILL, -1), (Signal::SIGINT, 130)] {
        let mut running = waiting_run(&home);
        signal(&json!(running.child().id()), how);
        running.finish().exits(exit);
        until("the lab is gone", || (processes(&home) == 0).then_some(()));
        assert_eq!(home.log(""), ["a"]);
    }
    assert!(
        fs::read_to_string(home.path("results.xml"))
            .unwrap()
            .contains(r#"<error message="interrupted">"#)
    );
}

#[test]
fn junit_keeps_names_and_values_as_text() {
    if !has("xmllint") {
        return;
    }
    let home = Home::new();
    home.write("good.yaml", "topology: fig2\nsteps: [submit a]");
    home.write(
        "bad.yaml",
        "name: \"<b>&\\\"\\e\"\ntopology: fig2\nsteps: [{do: \"submit ']]><x>\\x01'\", exit: 1}]",
    );
    home.run("run good.yaml bad.yaml --sim --junit results.xml")
        .exits(1)
        .says("1 passed, 1 failed");
    let query = |xpath: &str| {
        Ran::from(home.program("xmllint").args(["--xpath", xpath, "results.xml"]).output().unwrap())
            .exits(0)
            .stdout
    };
    assert_eq!(query("concat(//testsuite/@tests, //testsuite/@failures, count(//x), //testcase[failure]/@name)").trim(), r#"210<b>&"\x1b"#);
}

#[test]
fn chaos_passes_on_the_shipped_topologies_in_namespaces() {
    let (home, datapaths) = (Home::new(), datapaths());
    let files = fs::read_dir(format!("{ROOT}/topologies")).unwrap();
    let files = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<String> =
        files.filter_map(|file| Some(file.strip_suffix(".yaml")?.into())).collect();
    names.retain(|name| !topology(name).contains("control: false") && name != "netpaxos");
    names.sort();
    assert!(names.len() >= 10, "{names:?}");
    for (seed, name) in names.iter().enumerate() {
        let is_classic = !topology(name).contains("protocol:");
        for datapath in datapaths.iter().filter(|datapath| is_classic || **datapath == "user") {
            let result = home.json(&format!(
                "chaos {name} --seed {seed} --duration 1500ms --datapath {datapath}"
            ));
            assert_eq!(
                (&result["ok"], &result["runs"], &result["failures"]),
                (&json!(true), &json!(1), &json!([]))
            );
            assert!(
                result["faults"].as_u64() > Some(0) && result["acknowledged"].as_u64() > Some(0)
            );
        }
    }
}

#[test]
fn chaos_saves_a_small_scenario_that_replays_its_failure() {
    let home = Home::new();
    home.write("unsafe.yaml", topology("fig2").replace("paxos:", "paxos:\n  rejoin: unsafe"));
    let ran =
        home.run("chaos unsafe.yaml --sim --seed 1 --runs 5000 --json").exits(1).says("paxlab run");
    let failure = &ran.json()["failures"][0];
    assert!(failure["seed"].is_u64() && failure["steps"].as_u64() <= Some(12), "{failure}");
    home.run(&format!("run --sim {}", failure["scenario"]))
        .exits(1)
        .says(failure["message"].as_str().unwrap());
    home.run("check").exits(1);
}

#[test]
fn threads_and_shards_change_no_result_of_chaos() {
    let home = Home::new();
    home.write("unsafe.yaml", topology("fig2").replace("paxos:", "paxos:\n  rejoin: unsafe"));
    let run = |more: &str| {
        let mut result = home.run(&format!("--json chaos --sim {more}")).json();
        result["seconds"].take();
        result["failures"]
            .as_array_mut()
            .unwrap()
            .iter_mut()
            .for_each(|it| _ = it["run_dir"].take());
        result
    };
    let failing = |jobs| run(&format!("unsafe.yaml --seed 2 --runs 5000 --jobs {jobs}"));
    let alone = failing(1);
    assert_eq!((&alone["ok"], &failing(4)), (&json!(false), &alone));

    let (whole, shards) = (
        run("kv --seed 1 --runs 11"),
        [1, 2, 3].map(|at| run(&format!("kv --runs 11 --shard {at}/3"))),
    );
    assert_eq!(shards.each_ref().map(|it| it["seed"].as_u64().unwrap()), [1, 4, 8]);
    for key in ["runs", "faults", "acknowledged"] {
        assert_eq!(whole[key], shards.iter().map(|it| it[key].as_u64().unwrap()).sum::<u64>());
    }
    for bad in ["--sim --shard 0/3 --runs 9", "--sim --shard 2/3", "--sim --jobs 0", "--jobs 2"] {
        home.run(&format!("chaos kv {bad}")).exits(2);
    }
}
