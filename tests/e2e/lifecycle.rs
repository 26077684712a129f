//! Starting and ending labs: nothing is needed, nothing is shared, and nothing is left behind.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::harness::{Home, Ran, binary, has, is_root, until};
use crate::tool::{Listener, net};

pub(crate) const NOBODY: u32 = 65534;

pub(crate) fn signal(pid: &Value, signal: Signal) {
    kill(Pid::from_raw(pid.as_i64().unwrap() as i32), signal).unwrap();
}

/// The processes whose command line names this home: its controllers and nodes.
pub(crate) fn processes(home: &Home) -> usize {
    let folder = home.path("home").display().to_string();
    let lines = fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter_map(|entry| fs::read(entry.path().join("cmdline")).ok());
    lines.filter(|line| String::from_utf8_lossy(line).contains(&folder)).count()
}

fn host_state() -> (Vec<String>, String) {
    let interfaces = fs::read_to_string("/proc/net/dev").unwrap();
    let names =
        interfaces.lines().filter_map(|line| Some(line.split_once(':')?.0.trim().to_owned()));
    (names.collect(), fs::read_to_string("/proc/self/mounts").unwrap())
}

/// Runs a copy of the binary with an empty PATH, as `nobody` if we are root.
pub(crate) fn as_a_plain_user(home: &Home, line: &str) -> Ran {
    if !home.path("paxlab").exists() {
        // By another process, or a child of another test could inherit it open for writing.
        assert!(home.program("cp").arg(binary()).arg("paxlab").status().unwrap().success());
        fs::set_permissions(home.path(""), fs::Permissions::from_mode(0o777)).unwrap();
    }
    let mut command = home.program(home.path("paxlab"));
    command.args(shlex::split(line).unwrap()).env("PATH", "");
    if is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.output().unwrap().into()
}

#[test]
fn an_ordinary_user_needs_nothing_but_the_binary() {
    let home = Home::new();
    let run = |line: &str| as_a_plain_user(&home, line);
    run("up fig2").exits(0);
    run("submit value").exits(0).says("instance 1: value");
    run("kill acceptor2").exits(0);
    run("link coordinator acceptor1 down").exits(0);
    run("submit lost --timeout 300ms").exits(3);
    run("link coordinator acceptor1 up").exits(0);
    run("link acceptor3 learner1 --delay 2ms --loss 5%").exits(0);
    run("submit another").exits(0).says("another");
    run("exec learner1 -- /bin/cat /etc/hosts /sys/class/net/eth3/mtu")
        .exits(0)
        .says(" proposer1\n")
        .says("1500");
    run("check").exits(0).says("2 acknowledged");
    run("down").exits(0);
    assert_eq!(processes(&home), 0);
    run("doctor").exits(0).says("no  kernel datapath");
    run("up fig2 --datapath kernel").exits(4).says("sudo");
}

#[test]
fn where_namespaces_are_denied_it_names_the_setting() {
    if !has("unshare") {
        return;
    }
    let home = Home::new();
    for command in ["up fig2", "doctor"] {
        // The limit is that of a user namespace of our own.
        let script = format!("echo 0 > /proc/sys/user/max_net_namespaces && exec \"$0\" {command}");
        let ran = Ran::from(
            home.program("unshare")
                .args(["-Ur", "sh", "-c", &script])
                .arg(binary())
                .output()
                .unwrap(),
        );
        ran.exits(4).says("user.max_net_namespaces").says("sudo");
    }
}

#[test]
fn status_names_real_processes_in_namespaces_of_their_own() {
    let home = Home::up("fig2");
    let status = home.json("status");
    assert_eq!((&status["leader"], &status["term"]), (&json!("coordinator"), &json!(1)));
    assert!(Path::new(status["run_dir"].as_str().unwrap()).is_dir());
    let pids =
        status["nodes"].as_array().unwrap().iter().map(|node| &node["pid"]).chain([&status["pid"]]);
    let networks: std::collections::BTreeSet<_> =
        pids.map(|pid| fs::read_link(format!("/proc/{pid}/ns/net")).unwrap()).collect();
    assert_eq!(networks.len(), 9);
    let learner = home.node("learner1");
    assert_eq!((&learner["roles"], &learner["state"]), (&json!(["learner"]), &json!("running")));
    assert_eq!(learner["interfaces"][3], json!({"name": "eth3", "peer": "coordinator", "port": 4}));
    let sockets = fs::metadata(home.run_dir().join("sockets")).unwrap();
    assert_eq!(sockets.permissions().mode() & 0o777, 0o700);
}

#[test]
fn labs_of_one_file_never_see_each_other() {
    let home = Home::up("fig2");
    home.run("up fig2").exits(2).says("already running");
    home.ok("up fig2 --name second");
    home.run("submit which").exits(2).says("--lab");
    home.ok("submit one --lab fig2");
    assert!(
        home.command("submit two").env("PAXLAB_LAB", "second").output().unwrap().status.success()
    );
    assert_eq!(
        (home.log("--lab fig2"), home.log("--lab second")),
        (vec!["one".into()], vec!["two".into()])
    );
    home.run("status --lab secnod").exits(2).says("did you mean `second`");
    home.ok("down --lab second");
    home.ok("down --lab second");
    assert_eq!(home.json("clean")["deleted"], 1);
    home.ok("submit three");
    assert_eq!(home.json("list").as_array().unwrap().len(), 1);
}

#[test]
fn killing_the_controller_leaves_only_the_records() {
    let (before, home) = (host_state(), Home::up("fig2"));
    home.ok("submit kept");
    home.ok("pause acceptor1");
    let visitor = home.spawn("exec learner1 -- sh -c 'touch inside; exec sleep 600'");
    until("exec has started", || home.path("inside").exists().then_some(()));
    signal(&home.json("status")["pid"], Signal::SIGKILL);
    visitor.finish().exits(137);
    until("the lab is gone", || (processes(&home) == 0).then_some(()));
    assert_eq!(host_state(), before);
    home.run("submit late").exits(2).says("not running");
    assert_eq!((home.log(""), home.check()), (vec!["kept".into()], 1));
    home.ok("up fig2");
    assert_eq!(home.json("submit new")["instance"], 1);
}

#[test]
fn deleting_the_home_ends_its_lab() {
    let home = Home::up("fig2");
    fs::remove_dir_all(home.path("home")).unwrap();
    until("the lab is gone", || (processes(&home) == 0).then_some(()));
}

#[test]
fn killing_up_at_any_point_leaves_nothing() {
    let (before, home) = (host_state(), Home::new());
    // The delay picks the point; the test holds for any delay. It goes on until `up` wins.
    for delay in (0..).map(|step| Duration::from_micros(300 * step * step)) {
        let mut up = home.spawn("up fig2");
        std::thread::sleep(delay);
        up.child().kill().unwrap();
        let ran = up.finish();
        // Once it has said so, the lab is up for good.
        if ran.stdout.contains("is up") {
            home.ok("down");
        }
        until("the lab is gone", || (processes(&home) == 0).then_some(()));
        if home.json("list") != json!([]) {
            let verdict = home.run("check --json").json();
            let came_up = fs::read_to_string(home.run_dir().join("events.jsonl"))
                .is_ok_and(|it| it.contains("\"up\""));
            assert_eq!((home.log(""), &verdict["ok"]), (vec![], &json!(came_up)));
            assert!(
                came_up
                    || verdict["violations"][0]["kind"] == "never_up"
                        && verdict["violation_count"] == 1
            );
        }
        if ran.code == 0 {
            break;
        }
    }
    assert_eq!(host_state(), before);
}

#[test]
fn ordinary_traffic_crosses_the_switches() {
    if !has("ping") || !has("python3") {
        return;
    }
    for datapath in crate::harness::datapaths() {
        let home = Home::up(&format!("fig2 --datapath {datapath}"));
        for (from, to) in
            [("proposer1", "learner1"), ("learner2", "learner1"), ("proposer2", "acceptor3")]
        {
            home.ok(&format!("exec {from} -- ping -c 1 -w 30 {to}")).says("1 received");
        }
        let mut receiver = Listener::start(&home, "learner1", "tcp_receive");
        assert_eq!(home.ok(&net("proposer1", "tcp_send learner1")).stdout.trim(), receiver.line());
        home.run("exec proposer1 -- sh -c 'exit 7'").exits(7);
        home.run("exec proposer1 -- no-such-program").exits(2).says("no-such-program");
    }
}

#[test]
fn odd_names_and_a_deep_home_work() {
    let (home, long) = (Home::new(), "n".repeat(63));
    let nodes = format!(
        "{{lo: proposer, eth0: coordinator, {long}: acceptor, controller: [proposer, learner]}}"
    );
    home.write(
        "my lab (1).yaml",
        format!("nodes: {nodes}\nlinks: [[eth0, [lo, {long}]], [{long}, controller]]"),
    );
    let run = |line: &str| {
        Ran::from(
            home.command(line).env("PAXLAB_HOME", home.path(&"deep/".repeat(40))).output().unwrap(),
        )
    };
    run("up 'my lab (1).yaml'").exits(0);
    let (first, second) = (run("submit one"), run("submit two --via controller"));
    run("down").exits(0);
    first.exits(0);
    second.exits(0).says("two");
}

#[test]
fn a_lab_of_200_nodes_decides() {
    let home = Home::new();
    home.ok("init big.yaml --proposers 183 --acceptors 7 --learners 8 --coordinators 2");
    assert_eq!(home.json("up big.yaml")["nodes"], 200);
    home.ok("submit far --via proposer183 --timeout 60s");
    home.ok("load --count 2000 --timeout 60s --strict");
    assert_eq!(home.check(), 2001);
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let home = Home::up("fig2");
    home.ok("load --count 20000");
    for line in ["log", "log --follow", "history --json", "status", "completions bash", "man"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        assert_eq!(
            Ran::from(home.command(line).stdout(writer).output().unwrap()).exits(0).stderr,
            "",
            "{line}"
        );
    }
}
