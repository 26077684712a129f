//! Runs that must not pass.

use crate::harness::{Home, datapaths, until};

#[test]
fn a_second_value_for_an_instance_is_caught_also_by_a_learner_that_has_restarted() {
    for (datapath, between) in datapaths().into_iter().zip(["restart learner1 learner2", "status"])
    {
        let home = Home::up(&format!("bare --datapath {datapath}"));
        for line in ["submit first", "wait", between, "restart coordinator --wipe", "submit second"]
        {
            home.ok(line);
        }
        until("the learner has seen it", || {
            (home.counter("learner1", "conflicts") > 0).then_some(())
        });
        home.ok("restart learner1 --wipe");
        home.ok("down");
        let found = home.run("check --json").exits(1).json()["violations"][0].clone();
        assert_eq!((&found["kind"], &found["instance"]), (&"bad_choice".into(), &1.into()));
        let starts =
            |at: usize, text: &str| found["values"][at].as_str().unwrap().starts_with(text);
        assert!(starts(0, "\"first\"") && starts(1, "\"second\""), "{found}");
    }
}

#[test]
fn a_step_that_outlasts_its_timeout_fails_wherever_it_is_joined() {
    let home = Home::new();
    let load = "load --duration 300ms --rate 100";
    for (step, background, modes) in [
        (load, true, &["", "--sim"][..]),
        (load, false, &["", "--sim"]),
        ("exec learner1 -- sleep 0.3", true, &[""]),
    ] {
        for (timeout, exit) in [("50ms", 1), ("1m", 0)] {
            home.write("story.yaml", format!(
                "topology: fig2\nsteps: [{{do: {step}, background: {background}, timeout: {timeout}}}, sleep 600ms]"
            ));
            for mode in modes {
                let ran = home.run(&format!("run {mode} story.yaml")).exits(exit);
                assert_eq!(ran.stdout.contains("within the step's timeout"), exit == 1);
            }
        }
    }
}

#[test]
fn a_lab_that_never_came_up_does_not_pass() {
    let home = Home::new();
    home.write(
        "lab.yaml",
        "paxos: {control: false}
nodes: {p: proposer, c: coordinator, l: learner, a: {roles: acceptor, command: [sleep, '100'],
  ready: [sh, -c, 'echo trying; echo port closed >&2; exit 1'], ready_timeout: 300ms}}
links: [[c, [p, a, l]]]",
    );
    let said = home.run("up lab.yaml").exits(1).stderr;
    assert_eq!(said.matches("port closed").count(), 1, "{said}");
    assert_eq!(home.run("check --json").exits(1).json()["violations"][0]["kind"], "never_up");
}
