//! A program or file that was written against a release still works. `tests/stored/` holds what
//! each one offered.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;

use crate::harness::{Home, ROOT, binary};
use crate::standalone::run_kv_nodes;

const RELEASES: [&str; 1] = ["format-1"];

/// Runs `test` in a copy of each release's files.
fn each_release(test: impl Fn(&Home, &str)) {
    for release in RELEASES {
        let (home, files) = (Home::new(), format!("{ROOT}/tests/stored/{release}/interface/."));
        assert!(home.program("cp").args(["-r", &files, "."]).status().unwrap().success());
        test(&home, release);
    }
}

fn read(home: &Home, name: &str) -> String {
    fs::read_to_string(home.path(name)).unwrap()
}

fn json_lines(home: &Home, name: &str) -> Vec<Value> {
    let lines: Vec<Value> = read(home, name).lines().map(|line| line.parse().unwrap()).collect();
    assert!(!lines.is_empty(), "{name}");
    lines
}

/// The path and type of each value that is not null, such as `.nodes[].id:number`.
fn keys(value: &Value, path: &str) -> Vec<String> {
    match value {
        Value::Object(map) => {
            map.iter().flat_map(|(key, it)| keys(it, &format!("{path}.{key}"))).collect()
        }
        Value::Array(items) => items.iter().flat_map(|it| keys(it, &format!("{path}[]"))).collect(),
        Value::Null => Vec::new(),
        Value::Bool(_) => vec![format!("{path}:boolean")],
        Value::Number(_) => vec![format!("{path}:number")],
        Value::String(_) => vec![format!("{path}:string")],
    }
}

#[test]
fn every_command_keeps_its_flags() {
    each_release(|home, _| {
        for line in read(home, "flags.txt").lines() {
            let (command, flags) = line.split_once(':').unwrap();
            let help = home.ok(&format!("{command} --help")).stdout;
            let options = help.lines().filter(|line| line.trim_start().starts_with('-'));
            let known: Vec<&str> =
                options.flat_map(|line| line.trim().split([' ', ',']).take(3)).collect();
            for flag in flags.split_whitespace() {
                assert!(known.contains(&flag), "`paxlab {command}` has lost {flag}");
            }
        }
    });
}

#[test]
fn every_command_keeps_its_exit_status_and_json_keys() {
    each_release(|home, _| {
        for stored in json_lines(home, "commands.jsonl") {
            let command = stored["command"].as_str().unwrap();
            let ran = home
                .run(&format!("--json {command}"))
                .exits(stored["exit"].as_i64().unwrap() as i32);
            let found: BTreeSet<String> =
                ran.json_lines().iter().flat_map(|it| keys(it, "")).collect();
            for key in stored["keys"].as_array().unwrap() {
                assert!(found.contains(key.as_str().unwrap()), "`paxlab {command}` has lost {key}");
            }
        }
    });
}

#[test]
fn topologies_mean_what_they_did_and_decide() {
    each_release(|home, _| {
        for stored in json_lines(home, "validated.jsonl") {
            let name = stored["name"].as_str().unwrap();
            for file in [name.to_owned(), format!("topologies/{name}.yaml")] {
                let now = home.json(&format!("validate {file}"));
                for (key, value) in stored.as_object().unwrap() {
                    assert_eq!(now[key], *value, "{key} of {file}");
                }
            }
            home.ok(&format!("up topologies/{name}.yaml"));
            home.ok("load --count 100 --timeout 60s --strict");
            home.ok("down");
            assert_eq!(home.check(), 100);
        }
    });
}

#[test]
fn scenarios_still_pass() {
    each_release(|home, _| {
        let files = fs::read_dir(home.path("topologies/scenarios")).unwrap();
        let files: Vec<String> =
            files.map(|file| format!("'{}'", file.unwrap().path().display())).collect();
        home.ok(&format!("run --sim {}", files.join(" "))).says(&format!("{} passed", files.len()));
    });
}

#[test]
fn node_configs_still_run() {
    each_release(|home, _| run_kv_nodes(home, &read(home, "wiring.json").parse().unwrap()));
}

#[test]
fn the_library_example_still_builds_and_runs() {
    each_release(|home, release| {
        let built = binary().with_file_name(format!("examples/counter-{release}"));
        let topology = read(home, "counter.yaml");
        home.write(
            "counter.yaml",
            topology.replace("../target/debug/examples/counter", built.to_str().unwrap()),
        );
        home.ok("up counter.yaml");
        assert_eq!(home.json("submit visits")["response"], "1");
        home.ok("restart learner1 learner2");
        assert_eq!(home.json("submit visits")["response"], "2");
        home.check();
    });
}
