//! What goes in comes back byte for byte, once, and in one order.

use std::collections::HashSet;
use std::io::{BufRead, BufReader};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::harness::{Home, topology};

fn bytes(object: &Value, key: &str) -> Vec<u8> {
    match object[key].as_str() {
        Some(text) => text.into(),
        None => BASE64_STANDARD.decode(object[format!("{key}_base64")].as_str().unwrap()).unwrap(),
    }
}

#[test]
fn every_value_comes_back_whole() {
    let largest = vec![b'x'; 994];
    let binary: Vec<u8> = (0..=255).collect();
    let values: [&[u8]; 8] = [
        b"",
        "grüße 世界 🎉".as_bytes(),
        &binary,
        b"spaces  ",
        b"nuls\0\0",
        b"\0",
        b"line\r\n",
        &largest,
    ];
    for pad in [true, false] {
        let home = Home::new();
        home.write(
            "lab.yaml",
            topology("fig2").replace("paxos:", &format!("paxos:\n  pad: {pad}")),
        );
        home.ok("up lab.yaml");
        for value in values {
            assert_eq!(
                bytes(&home.feed("submit - --json", value).exits(0).json(), "response"),
                value
            );
        }
        home.feed("submit -", &[b'x'; 995]).exits(2).says("the limit is 994 bytes");
        home.ok("down");
        for (command, key) in [("log", "value"), ("history", "value"), ("history", "result")] {
            let recorded: Vec<Vec<u8>> = home
                .ok(&format!("{command} --json"))
                .json_lines()
                .iter()
                .map(|line| bytes(line, key))
                .collect();
            assert_eq!(recorded, values);
        }
        assert_eq!(home.check(), 8);
    }
}

#[test]
fn the_largest_value_that_the_mtu_allows_survives_repair_and_copying() {
    let (home, value) = (Home::new(), "v".repeat(1426));
    home.write("lab.yaml", topology("fig2").replace("value_bytes: 1024", "value_bytes: 1456"));
    home.ok("up lab.yaml");
    for link in
        ["acceptor1 learner1", "acceptor2 learner1", "acceptor1 learner2", "acceptor2 learner2"]
    {
        home.ok(&format!("link {link} down"));
    }
    assert_eq!(home.json(&format!("submit {value}"))["response"], value);
    assert!(home.counter("coordinator", "repaired") > 0);
    home.ok("restart learner2 --wipe");
    home.ok("wait");
    assert_eq!(home.log("learner2"), [value]);
}

#[test]
fn control_characters_never_reach_the_terminal() {
    let home = Home::up("fig2");
    let mut printed = home
        .feed("submit -", "a\x1b[2Jb\x07\r\u{9b}\x7f".as_bytes())
        .exits(0)
        .says(r"a\x1b[2Jb")
        .stdout;
    for line in ["log", "log --json", "history", "history --json"] {
        printed += &home.ok(line).stdout;
    }
    printed += &home.run("kill '\x1b[2J'").exits(2).stderr;
    assert!(printed.chars().all(|c| c == '\n' || !c.is_control()), "{printed:?}");
}

#[test]
fn two_proposers_run_200_000_requests_once_each_in_one_order() {
    let home = Home::up("fig2");
    let load = home.json("load --count 200000 --timeout 60s");
    assert_eq!((&load["acknowledged"], &load["unknown"]), (&json!(200_000), &json!(0)));
    assert!(load["latency_us"]["p50"].as_f64() <= load["latency_us"]["max"].as_f64());
    assert_eq!(
        ["proposer1", "proposer2"].map(|node| home.counter(node, "acknowledged")),
        [100_000; 2]
    );
    home.ok("wait");
    let log = home.log("learner1");
    assert_eq!((log.len(), log.iter().collect::<HashSet<_>>().len()), (200_000, 200_000));
    assert!(log == home.log("learner2"));
    assert!(
        home.node("learner1")["applied"].as_u64() > Some(3 * 4096),
        "it never went round the window"
    );
    assert_eq!(home.check(), 200_000);
}

#[test]
fn lines_are_read_as_people_save_them() {
    let home = Home::up("fig2");
    let utf16: Vec<u8> =
        "\u{feff}né\r\n\r\nlast ".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in ["né\n\nlast \n".as_bytes(), "\u{feff}né\r\n\r\nlast ".as_bytes(), &utf16] {
        home.write("lines.txt", content);
        let responses: Vec<Value> = home
            .ok("submit --lines lines.txt --json")
            .json_lines()
            .iter()
            .map(|line| line["response"].clone())
            .collect();
        assert_eq!(responses, ["né", "", "last "]);
    }
    home.feed("submit --lines -", b"fine\nn\xe9\n").exits(2).says("line 2").says("UTF-8");
    home.feed("submit --lines -", &[b"fine\n", &[b'x'; 2000][..]].concat())
        .exits(2)
        .says("line 2")
        .says("994");
    assert_eq!(home.log("").len(), 9, "a file that is refused submits nothing");
}

#[test]
fn history_tells_ok_from_unknown_and_log_follows() {
    let home = Home::up("fig2");
    let mut follower = home.spawn("log --follow");
    home.ok("submit seen");
    let mut lines = BufReader::new(follower.child().stdout.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "1      seen");
    home.ok("kill coordinator");
    home.run("submit unseen --timeout 50ms").exits(3).says("no coordinator is running");
    home.ok("down");
    follower.finish().exits(0);
    let history = home.ok("history --json").json_lines();
    let told: Vec<Value> = history
        .iter()
        .map(|op| json!([op["op"], op["key"], op["value"], op["result"], op["outcome"]]))
        .collect();
    assert_eq!(
        told,
        [
            json!(["submit", null, "seen", "seen", "ok"]),
            json!(["submit", null, "unseen", null, "unknown"])
        ]
    );
    assert!(
        history[0]["start_ns"].as_u64() < history[0]["end_ns"].as_u64()
            && history[0]["client"] == history[1]["client"]
    );
}
