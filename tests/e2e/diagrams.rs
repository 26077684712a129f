//! Frames in the simulator, message diagrams, and the course that is drawn with them.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::json;

use crate::harness::{Home, ROOT, has, topology};
use crate::observe::captured;

fn read(home: &Home, file: &str) -> String {
    fs::read_to_string(home.path("").join(file)).unwrap()
}

#[test]
fn a_simulated_trace_has_virtual_times_and_tells_of_what_was_lost() {
    let home = Home::new();
    let steps = "[link acceptor1 learner1 down, link coordinator acceptor2 --delay 40ms]";
    home.write("lossy.yaml", format!("topology: fig2\nsteps: {steps}"));
    let trace = home.json("trace hi --sim lossy.yaml");
    assert_eq!(trace, home.json("trace hi --sim lossy.yaml"));
    let hops = trace["hops"].as_array().unwrap();
    let hop =
        |from: &str, to: &str| hops.iter().find(|it| it["from"] == from && it["to"] == to).unwrap();
    assert!((40e3..40.2e3).contains(&hop("coordinator", "acceptor2")["time_us"].as_f64().unwrap()));
    assert_eq!(hop("acceptor1", "learner1")["lost"], "lost to a fault");
    let quorum = hops.iter().find(|it| it["type"] == "quorum" && it["to"] == "learner1").unwrap();
    assert_eq!(quorum["acceptors"], json!(["acceptor3", "acceptor2"]));

    let beats = home.ok("--json trace --sim fig2 --type heartbeat --node learner1 --duration 1s");
    assert_eq!(beats.json_lines().len(), 20);
    home.run("trace --sim fig2 --type 2b --count 1").exits(1).says("0 such frames");
}

#[test]
fn a_simulated_capture_is_a_step_or_covers_a_scenario() {
    let home = Home::new();
    let step =
        "{do: capture learner1 -w step.pcapng --count 7, background: true, output: 7 frames}";
    home.write("s.yaml", format!("topology: fig2\nsteps:\n- {step}\n- submit needle\n- sleep 1ms"));
    home.ok("run s.yaml --sim");
    assert!(captured(&home, "step.pcapng").iter().all(|(link, _)| link.contains("learner1")));
    let frames = home.json("capture --sim s.yaml -w all.pcapng")["frames"].clone();
    let all = captured(&home, "all.pcapng");
    assert_eq!(all.len(), frames);
    // A request, three 2As, six votes, and two replies of two hops.
    assert_eq!(all.iter().filter(|(_, it)| it.windows(6).any(|it| it == b"needle")).count(), 14);
}

#[test]
fn a_real_trace_draws_a_diagram_in_which_values_stay_text() {
    let home = Home::up("fig2");
    home.ok("kill acceptor2");
    home.ok("trace '<b>&' --svg way.svg");
    let svg = read(&home, "way.svg");
    assert!(svg.contains("&lt;b&gt;&amp;") && svg.contains("its receiver is not running"));
    home.run("report --svg none.svg").exits(2).says("no message diagram");
    home.run("trace v --svg no/such/folder.svg").exits(2).says("cannot write");
    if has("xmllint") {
        assert!(home.program("xmllint").args(["--noout", "way.svg"]).status().unwrap().success());
    }
}

#[test]
fn a_violation_is_cut_down_to_the_votes_and_what_missed_them() {
    let home = Home::new();
    home.ok(&format!("run {ROOT}/topologies/scenarios/wipe-unsafe.yaml --sim"));
    let page = home.ok("report").stdout;
    assert!(
        page.contains("acceptor2 voted for instance 1 in round 2, yet its grant does not tell")
    );
    assert!(page.contains("wiped and restarted acceptor2") && !page.contains("heartbeat"));
    assert_eq!(page.matches(r#"<g class="stressed""#).count(), 1);

    let broken = format!("program: '{ROOT}/tests/broken/vrnd.json'");
    home.write("lab.yaml", topology("p4").replace("program: paxos", &broken));
    let failed =
        home.run("chaos lab.yaml --sim --seed 1 --runs 100 --json").exits(1).says("report: ");
    let page = read(&home, failed.json()["failures"][0]["report"].as_str().unwrap());
    assert!(
        page.contains("yet its 1B does not tell") && page.matches("<g class=\"vote").count() < 20
    );
}

#[test]
fn the_demo_names_its_simulated_twin_where_namespaces_are_denied() {
    if !has("unshare") {
        return;
    }
    let script = "for kind in user net; do echo 0 > /proc/sys/user/max_${kind}_namespaces; done
        $0 demo || echo exit $?; $0 demo --sim";
    let ran = Home::new().script("unshare -r", script).exits(0).says("exit 4").says("sysctl -w");
    ran.says("paxlab demo --sim").says("is chosen by 2 of 3").says("ok: 2 acknowledged");
}

/// With PAXLAB_REDRAW set, it replaces the course's pictures.
#[test]
fn the_courses_commands_work_and_draw_its_pictures() {
    let (home, course) =
        (Home::new(), fs::read_to_string(format!("{ROOT}/docs/course.md")).unwrap());
    let blocks = course.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap());
    symlink(format!("{ROOT}/topologies"), home.path("topologies")).unwrap();
    // CI has no p4c, but what that makes of the course's edit is committed.
    let p4c = format!(
        "#!/bin/sh\n! grep -q 'vrnds.write(slot, paxos.rnd)' {} || exit 1
        while [ $# -gt 0 ]; do [ \"$1\" != -o ] || cp {ROOT}/tests/broken/vrnd.json \"$2\"; shift; done",
        home.path("mine/acceptor.p4").display()
    );
    home.write("p4c-bm2-ss", p4c);
    fs::set_permissions(home.path("p4c-bm2-ss"), fs::Permissions::from_mode(0o755)).unwrap();
    home.script("", &format!("PATH=$(dirname $0):$PATH:$PWD\n{}", String::from_iter(blocks)))
        .exits(0);
    let pictures = course.split("](pictures/").skip(1).map(|it| it.split(')').next().unwrap());
    assert_eq!(pictures.clone().count(), 5);
    for picture in pictures {
        let (drawn, committed) = (read(&home, picture), format!("{ROOT}/docs/pictures/{picture}"));
        if std::env::var_os("PAXLAB_REDRAW").is_some() {
            fs::write(&committed, &drawn).unwrap();
        }
        assert!(drawn == read(&home, &committed), "{picture} is stale; test with PAXLAB_REDRAW=1");
    }
}
