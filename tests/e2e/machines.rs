//! Labs on machines, and under parents, that are set up in other ways.

use std::os::unix::process::CommandExt;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{Background, Home, Ran, binary, has, is_root, skip, topology, until};
use crate::lifecycle::{NOBODY, as_a_plain_user, processes, signal};

/// Mounts and processes of its own, with nothing left when the script ends.
const PRIVATE: &str = "unshare -mpf --mount-proc --kill-child";

fn can_mount() -> bool {
    if !is_root() {
        skip("changing the machine's mounts needs root");
    }
    is_root() && has("unshare")
}

#[test]
fn a_program_sees_its_own_node() {
    let home = Home::new();
    let look = "echo $(/bin/cat /proc/sys/kernel/hostname; /bin/ls /sys/class/net)";
    let node = format!(
        "  h: {{roles: host, command: [/bin/sh, -c, '{look} > command; exec /bin/sleep 100'], ready: [/bin/sh, -c, '{look} > ready; test -s command']}}\nlinks:\n  - [h, [acceptor1, acceptor2]]"
    );
    home.write("lab.yaml", topology("fig2").replace("links:", &node));
    let run = |line: &str| as_a_plain_user(&home, line).exits(0);
    run("up lab.yaml");
    let seen = run(&format!("exec h -- /bin/sh -c '/bin/cat command ready; {look}'")).stdout;
    run("down");
    assert_eq!(seen, "h eth0 eth1 lo\n".repeat(3));
}

#[test]
fn bare_exec_starts_a_shell() {
    let home = Home::up("fig2");
    home.script("env SHELL=/bin/sh", "echo 'uname -n; exit 7' | $0 exec learner2")
        .exits(7)
        .says("learner2");
    home.run("exec learner2 -- sh -c 'kill -TERM $$'").exits(143);
    home.write("story.yaml", "topology: fig2\nsteps: [exec learner1]");
    home.run("run story.yaml").exits(2).says("give a command");
}

#[test]
fn a_lab_keeps_no_descriptor_of_its_starter() {
    Home::new().script("", "$0 up fig2 3>&1 9>&1 | cat").exits(0).says("is up");
}

#[test]
fn nohup_protects_a_run_and_a_capture() {
    let home = Home::up("fig2");
    home.write("story.yaml", "topology: bare\nsteps: [\"exec learner1 -- sh -c 'touch began; until test -e go; do sleep 0.01; done'\", submit after]");
    let nohup =
        |line: &str| Background::start(home.program("nohup").arg(binary()).args(line.split(' ')));
    let (mut run, mut capture) =
        (nohup("run story.yaml"), nohup("capture --lab fig2 -w all.pcapng"));
    let size = || home.path("all.pcapng").metadata().map_or(0, |file| file.len());
    until("both have begun", || (home.path("began").exists() && size() > 0).then_some(()));
    for process in [&mut run, &mut capture] {
        signal(&json!(process.child().id()), Signal::SIGHUP);
    }
    home.write("go", "");
    run.finish().exits(0);
    let before = size();
    until("it captures more", || (size() > before + 10_000).then_some(()));
}

#[test]
fn a_stopped_exec_does_not_hold_the_lab_up() {
    let home = Home::up("fig2");
    let mut exec = home.spawn("exec learner1 -- sleep 100");
    let pid = exec.child().id();
    let waits = || {
        std::fs::read_dir(format!("/proc/{pid}/fd"))
            .ok()?
            .flatten()
            .find(|fd| fd.path().read_link().is_ok_and(|it| it.ends_with("anon_inode:[signalfd]")))
    };
    until("it waits for its command", waits);
    signal(&json!(pid), Signal::SIGSTOP);
    home.ok("down");
    assert_eq!(processes(&home), 0);
    signal(&json!(pid), Signal::SIGCONT);
    exec.finish().exits(137);
}

#[test]
fn node_names_outlast_a_new_hosts_file() {
    if can_mount() {
        let script =
            "mkdir etc; cp -a /etc/{hosts,nsswitch.conf} etc; mount --bind etc /etc; $0 up fig2
            echo '127.0.0.1 localhost' > /etc/new; mv /etc/new /etc/hosts
            $0 exec learner1 -- getent hosts proposer2; cat /etc/hosts; $0 down";
        let said = Home::new().script(PRIVATE, script).exits(0).stdout;
        assert_eq!(said.matches("proposer2").count(), 1, "{said}");
    }
}

#[test]
fn a_rootless_lab_takes_proc_and_sys_as_they_are_mounted() {
    if !can_mount() || !has("setpriv") {
        return;
    }
    let home = Home::new();
    as_a_plain_user(&home, "list").exits(0);
    for options in ["noatime", "strictatime,nodiratime"] {
        let script = format!("mount -o remount,bind,{options} /proc; mount -o remount,bind,ro,{options} /sys
            setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups sh -ec './paxlab up fig2; ./paxlab exec learner1 -- ls /sys/class/net; ./paxlab down'");
        home.script(PRIVATE, &script).exits(0).says("eth3");
    }
}

#[test]
fn a_low_limit_on_open_files_is_named() {
    let home = Home::new();
    home.script("", "ulimit -n 20; $0 up fig2").exits(4).says("hard limit is 20");
    home.script("", "ulimit -n 32; $0 up fig2; $0 submit fits; $0 link all all down")
        .exits(4)
        .says("fits")
        .says("limit of 32");
    assert_eq!(home.json("status")["faults"], json!([]));
}

#[test]
fn no_room_for_registers_is_the_machines_fault_and_no_violation() {
    let home = Home::up("fig2");
    let live = home.run_dir().join("live").display().to_string();
    home.ok("kill acceptor1");
    home.ok(&format!("exec learner1 -- sh -ec 'rm {live}/registers/1; mount -o remount,size=$(du -sk {live} | cut -f1)k {live}'"));
    home.ok("load --count 5000 --no-pack --strict");
    home.run("restart acceptor1").exits(4).says("No space left");
    assert_eq!(home.check(), 5000);
}

#[test]
fn the_command_that_it_offers_for_root_works() {
    if !is_root() {
        return skip("following the advice needs root");
    }
    let home = Home::new();
    let said = as_a_plain_user(&home, "up fig2 --datapath kernel").exits(4).stderr;
    let line = said.lines().last().unwrap().trim().strip_prefix("sudo ").unwrap();
    // As sudo would run it.
    let mut root = home.program("sh");
    root.env_clear().env("PATH", "/usr/bin:/bin").args(["-c", line]).uid(0);
    Ran::from(root.output().unwrap()).exits(0);
    as_a_plain_user(&home, "status").exits(4).says("sudo env").says("paxlab status");
    assert_eq!(home.json("status")["datapath"], "kernel");
}

#[test]
fn on_an_older_kernel_no_socket_is_bound_to_all_interfaces() {
    if !has("setarch") {
        return;
    }
    let home = Home::new();
    home.script("setarch --uname-2.6", "$0 up fig2").exits(0);
    for (node, ports) in [("proposer1", 1), ("coordinator", 7), ("learner1", 4)] {
        let table = home.ok(&format!("exec {node} -- cat /proc/net/packet")).stdout;
        let bound: Vec<&str> =
            table.lines().skip(1).filter_map(|line| line.split_whitespace().nth(4)).collect();
        assert!(bound.len() == ports && !bound.contains(&"0"), "{table}");
    }
    for line in [
        "link coordinator acceptor1 down --carrier",
        "load --count 20000 --strict",
        "heal",
        "kill acceptor2",
        "submit on",
    ] {
        home.ok(line);
    }
    assert_eq!(home.check(), 20_001);
}
