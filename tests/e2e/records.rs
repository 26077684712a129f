//! Logs and histories on disk: torn, damaged, missing, on a full disk, and from earlier releases.

use std::fs;
use std::path::PathBuf;

use crate::harness::{Home, ROOT, has, until};

fn edit(path: PathBuf, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn three_values() -> (Home, PathBuf) {
    let home = Home::up("fig2");
    home.feed("submit --lines -", b"one\ntwo\nthree\n").exits(0);
    home.ok("wait");
    let records = home.run_dir().join("records");
    (home, records)
}

#[test]
fn a_torn_tail_recovers() {
    let (home, records) = three_values();
    home.ok("kill learner1");
    edit(records.join("learner1.log"), |bytes| bytes.truncate(bytes.len() - 3));
    assert_eq!((home.log("learner1"), home.check()), (vec!["one".into(), "two".into()], 3));
    home.ok("restart learner1");
    home.ok("wait");
    assert_eq!(home.log("learner1"), ["one", "two", "three"]);
}

#[test]
fn damage_is_reported_and_never_read_as_data() {
    let (home, records) = three_values();
    home.ok("kill learner1");
    edit(records.join("learner1.log"), |bytes| bytes[90] ^= 1);
    assert_eq!(
        home.run("log learner1").exits(1).says("learner1.log is damaged at byte 70").stdout,
        "1      one\n"
    );
    home.run("check").exits(1).says("damaged_record");
    home.run("restart learner1").exits(4).says("damaged at byte 70").says("--wipe");
    home.ok("restart learner1 --wipe");
    home.ok("wait");
    assert_eq!(home.log("learner1"), ["one", "two", "three"]);
}

#[test]
fn missing_records_and_unknown_versions_never_pass() {
    let (home, records) = three_values();
    home.ok("down");
    for name in ["learner2.log", "proposer1.1.history", "proposer2.1.history", "../events.jsonl"] {
        fs::rename(records.join(name), home.path("aside")).unwrap();
        home.run("check").exits(1).says(name.trim_start_matches("../"));
        fs::write(records.join(name), "").unwrap();
        home.run("check").exits(1).says("empty");
        fs::rename(home.path("aside"), records.join(name)).unwrap();
    }
    assert_eq!(home.json(&format!("check {}", home.run_dir().display()))["acknowledged"], 3);
    home.run("check .").exits(2).says("not a run folder");
    edit(records.join("learner1.log"), |bytes| bytes[8] = 9);
    home.run("check").exits(2).says("version 9");
}

#[test]
fn check_is_right_while_the_lab_is_busy() {
    let home = Home::up("fig2");
    let _load = home.spawn("load --duration 10m --rate 50000");
    let mut counts = Vec::new();
    until("ten checks have seen the log grow", || {
        counts.push(home.check());
        counts.dedup();
        (counts.len() > 10).then_some(())
    });
    assert!(counts.is_sorted());
}

#[test]
fn with_a_full_disk_nothing_is_acknowledged_until_there_is_room() {
    if !has("prlimit") {
        return;
    }
    let (home, records) = three_values();
    // To a process, a limit on file size is a full disk that holds only its own file.
    let limit = |node: &str, bytes: &str| {
        let limited = home
            .program("prlimit")
            .arg(format!("--pid={}", home.node(node)["pid"]))
            .arg(format!("--fsize={bytes}:"))
            .status();
        assert!(limited.unwrap().success());
    };
    home.ok("kill learner2");
    limit("learner1", &(fs::metadata(records.join("learner1.log")).unwrap().len() + 5).to_string());
    home.run("submit four --timeout 300ms")
        .exits(3)
        .says("learner1: acknowledges nothing")
        .says("File too large");
    assert_eq!(home.check(), 3);
    limit("learner1", "unlimited");
    home.ok("submit five");
    limit("proposer1", "0");
    home.run("submit six --timeout 100ms").exits(4).says("cannot write its history");
    assert_eq!((home.log("").last().unwrap().as_str(), home.check()), ("five", 4));
}

/// What a released paxlab stored must open in every later one. Add a folder for each new format.
#[test]
fn a_run_in_format_1_still_opens() {
    let (home, stored) = (Home::new(), format!("{ROOT}/tests/stored/format-1"));
    assert!(home.program("cp").args(["-r", &stored, "home"]).status().unwrap().success());
    assert_eq!(
        home.log("learner2"),
        [r#"["put","colour","red"]"#, r#"["cas","colour","red","blue"]"#, r#"["get","colour"]"#]
    );
    let results: Vec<String> = home
        .ok("history --json")
        .json_lines()
        .iter()
        .map(|op| format!("{} {}", op["outcome"], op["result"]))
        .collect();
    assert_eq!(results, [r#""ok" true"#, r#""ok" true"#, r#""ok" "blue""#, r#""unknown" null"#]);
    assert_eq!(home.check(), 3);
    home.ok("run home/scenario.yaml --sim");
}
