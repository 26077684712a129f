//! What commands say to people.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::harness::{Home, topology, until};

#[test]
fn trace_shows_the_way_of_a_request_whose_reply_is_lost() {
    let home = Home::up("fig2");
    home.ok("link coordinator proposer1 --drop reply");
    home.run("trace x --timeout 1s").exits(3).says("quorum").says("reply ");
}

#[test]
fn a_script_that_cannot_run_gets_its_true_cause() {
    let home = Home::new();
    let node = "  h: {roles: host, command: [./script]}\nlinks:\n  - [h, coordinator]";
    home.write("lab.yaml", topology("fig2").replace("links:", node));
    for (text, cause) in [
        ("#!/bin/sh\r\nsleep 9\r\n", "Windows line ends"),
        ("#!/usr/bin/env sh\r\nsleep 9\r\n", "Windows line ends"),
        ("#!/no/shell\n", "asks for /no/shell"),
    ] {
        // By another process, or a child of another test could inherit it open for writing.
        home.write("text", text);
        home.script("", "cp text script").exits(0);
        fs::set_permissions(home.path("script"), Permissions::from_mode(0o755)).unwrap();
        assert_ne!(home.run("up lab.yaml").says(cause).code, 0);
    }
    home.ok("up fig2");
    home.run("exec learner1 -- ./script").exits(2).says("asks for /no/shell");
}

#[test]
fn status_fits_80_columns() {
    let home = Home::up("five");
    for line in [
        "link leader all --loss 5% --burst 3 --delay 1ms --jitter 1ms --reorder 1%",
        "load --count 2000",
        "restart acceptor1 --wipe",
    ] {
        home.ok(line);
    }
    let text = home.script("env COLUMNS=80", "$0 status").says("work:").says("faults:").stdout;
    assert!(text.lines().all(|line| line.chars().count() <= 80), "{text}");
    home.script("env COLUMNS=300", "$0 status").says("WORK");
}

#[test]
fn the_stores_history_reads_in_order_of_time() {
    let home = Home::up("kv");
    home.ok("kv put colour red --via proposer2");
    home.ok("kv get colour --via proposer1");
    home.run("kv cas colour blue green --via proposer2").exits(1);
    home.ok("submit plain --via proposer1").says("use `paxlab kv put");
    let text = home.ok("history").stdout;
    let expected = [
        "0.000000 s  proposer2  put \"colour\" \"red\": ok in instance",
        "proposer1  get \"colour\": ok, found \"red\", in",
        "proposer2  cas \"colour\" \"blue\" \"green\": ok, changed nothing, in",
        "proposer1  submit \"plain\": ok, got \"\", in",
    ];
    assert!(
        text.lines().count() == 4
            && text.lines().zip(expected).all(|(line, part)| line.contains(part)),
        "{text}"
    );
}

#[test]
fn the_lab_of_a_run_is_not_taken_for_ones_own() {
    let home = Home::up("fig2");
    home.write("story.yaml", "topology: bare\nsteps: [\"exec learner1 -- sh -c 'touch began; until test -e go; do sleep 0.01; done'\"]");
    let run = home.spawn("run story.yaml");
    until("it has begun", || home.path("began").exists().then_some(()));
    assert_eq!(home.json("status")["name"], "fig2");
    home.write("go", "");
    run.finish().exits(0);
    home.ok("load --duration 50ms");
    home.ok("down");
    assert_eq!(home.json("check")["lab"], "fig2");
}
