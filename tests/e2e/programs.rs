//! People's own programs in a node's place.

use std::fs;

use crate::harness::{Home, ROOT, binary, has, topology, until};

fn example(name: &str) -> String {
    fs::read_to_string(format!("{ROOT}/examples/{name}")).unwrap()
}

/// fig2 with `acceptor3` replaced by the map `entry`.
fn with_acceptor(home: &Home, entry: &str) {
    home.write(
        "lab.yaml",
        topology("fig2")
            .replace("acceptor3: acceptor", &format!("acceptor3: {{roles: [acceptor], {entry}}}")),
    );
}

#[test]
fn a_correct_acceptor_passes_and_a_faulty_one_is_caught() {
    if !has("python3") {
        return;
    }
    let home = Home::new();
    home.write("acceptor.py", example("acceptor.py"));
    home.write("good.yaml", example("own-acceptor.yaml"));
    home.ok("validate good.yaml").says("acceptor2 runs this command: python3 acceptor.py");
    home.ok("up good.yaml");
    home.ok("load --count 1000 --concurrency 50 --timeout 60s --strict");
    for fault in [
        "kill acceptor1",
        "restart acceptor1",
        "pause acceptor2",
        "resume acceptor2",
        "link coordinator acceptor3 down",
    ] {
        home.ok(fault);
        home.ok("submit fine");
    }
    home.ok("pause acceptor1");
    home.run("submit stuck --timeout 200ms").exits(3);
    home.ok("down");
    assert_eq!(home.check(), 1005);

    home.write(
        "bad.yaml",
        example("own-acceptor.yaml").replace("acceptor.py,", "acceptor.py, --faulty,"),
    );
    home.ok("up bad.yaml");
    home.ok("submit value");
    home.run("check").exits(1).says(r#"ran "walue""#).says("no proposer submitted");
    home.ok("down");

    // Damage to a batch's header must not pass for someone's own packet.
    home.write("acceptor.py", example("acceptor.py").replace("HEADER.size + 30", "HEADER.size"));
    home.ok("up bad.yaml");
    home.run("submit value --timeout 50ms").exits(3);
    until("it is logged", || (home.node("learner1")["applied"].as_u64() > Some(0)).then_some(()));
    home.run("check").exits(1).says("no proposer submitted");
}

#[test]
fn a_command_gets_its_placeholders_and_is_ready_before_its_setup() {
    let home = Home::new();
    let script = r#"'echo "$@"; touch started; exec sleep 600'"#;
    let words =
        r#"'{name}', 'id={id}', '{address}', '{interfaces}', '{bmv2_interfaces}', '{peers}'"#;
    with_acceptor(
        &home,
        &format!(
            "command: [sh, -c, {script}, sh, {words}], ready: [test, -e, started], setup: [mv, started, set-up]"
        ),
    );
    home.ok("up lab.yaml");
    let output = fs::read_to_string(home.run_dir().join("output/acceptor3.out")).unwrap();
    assert_eq!(
        output,
        "acceptor3 id=3 10.0.0.3 eth0 eth1 eth2 -i 1@eth0 -i 2@eth1 -i 3@eth2 coordinator learner1 learner2\n"
    );
    assert!(home.path("set-up").exists());
    home.ok("status").says("1 coordinator, 2 learner1, 3 learner2");
    home.run("chaos lab.yaml --sim").exits(2).says("acceptor3 runs a command");
}

#[test]
fn faults_reach_a_commands_children_and_spare_visitors() {
    let home = Home::new();
    with_acceptor(
        &home,
        "command: [sh, -c, '(setsid sh -c ''echo $$ > daemon; exec sleep 600'' &); exec sleep 600'], ready: [test, -s, daemon]",
    );
    home.ok("up lab.yaml");
    let mut visitor = home.spawn("exec acceptor3 -- sh -c 'touch inside; exec sleep 600'");
    until("exec has started", || home.path("inside").exists().then_some(()));
    let state =
        || home.run("exec learner1 -- sh -c 'cut -d\" \" -f3 /proc/$(cat daemon)/stat'").stdout;
    home.ok("pause acceptor3");
    assert_eq!(state(), "T\n");
    home.ok("resume acceptor3");
    assert!(["S\n", "R\n", "D\n"].contains(&state().as_str()));
    home.ok("kill acceptor3");
    assert_eq!(state(), "");
    assert!(visitor.child().try_wait().unwrap().is_none());
    assert_eq!(home.check(), 0);
}

#[test]
fn a_node_that_cannot_start_is_reported_with_its_own_error() {
    let home = Home::new();
    for (entry, exit, message) in [
        (
            "command: [sh, -c, 'echo no such table >&2; exit 9'], ready: ['false']",
            1,
            "acceptor3 crashed by itself: it exited with status 9: no such table",
        ),
        ("command: [./missing]", 2, "missing for acceptor3: No such file"),
        (
            "command: [sleep, '600'], ready: ['false'], ready_timeout: 100ms",
            1,
            "did not become ready",
        ),
        (
            "command: [sleep, '600'], ready: ['true'], setup: [sh, -c, 'echo bad entry; false']",
            1,
            "failed its setup command: bad entry",
        ),
    ] {
        with_acceptor(&home, entry);
        home.run("up lab.yaml").exits(exit).says(message);
        assert_eq!(crate::lifecycle::processes(&home), 0);
    }
}

#[test]
fn the_counter_example_runs_in_a_lab() {
    let (home, built) = (Home::new(), binary().with_file_name("examples/counter"));
    assert!(built.exists(), "`cargo test` builds the examples; so does `cargo build --examples`");
    home.write(
        "counter.yaml",
        example("counter.yaml")
            .replace("../target/debug/examples/counter", built.to_str().unwrap()),
    );
    home.ok("up counter.yaml");
    let started = |times: u32| {
        let output = || fs::read_to_string(home.run_dir().join("output/client.out")).unwrap();
        until("the client has its answer", || {
            output().contains(&format!("start number {times}")).then_some(())
        });
    };
    started(1);
    assert_eq!(home.json("submit visits")["response"], "1");
    home.ok("wait");
    home.ok("restart learner1 --wipe");
    home.ok("restart learner2 client");
    started(2);
    assert_eq!(home.json("submit visits")["response"], "2");
    assert_eq!(home.check(), 4);
}
