//! Datagrams that cross a link as one offload frame are still single to all who look.

use nix::sys::signal::Signal;

use crate::harness::{Home, has, skip};
use crate::observe::{captured, listening, stop};
use crate::tool::Listener;

const LOAD: &str = "load --count 100 --no-pack --strict --timeout 60s";
/// A fig2 message's header and value, and the headers before those.
const PAYLOAD: usize = 7 + 1024;
const HEADERS: usize = 42;

/// A lab that has been seen to bundle.
fn bundling() -> Option<Home> {
    let release = nix::sys::utsname::uname().unwrap().release().to_str().unwrap().to_owned();
    if Vec::from_iter(release.split(['.', '-']).take(2).map(|it| it.parse::<u32>().unwrap()))
        < vec![6, 2]
    {
        skip("bundles need Linux 6.2");
        return None;
    }
    let home = Home::up("fig2");
    home.ok(LOAD);
    assert!(home.counter("coordinator", "bundled") > 0);
    Some(home)
}

#[test]
fn a_capture_has_a_frame_for_each_message() {
    let Some(home) = bundling() else { return };
    let counted = |counter| home.counter("coordinator", counter);
    let (capture, before) = (
        listening(&home, "capture coordinator -w lab.pcapng"),
        ["requests", "bundled"].map(counted),
    );
    home.ok(LOAD);
    stop(capture, Signal::SIGINT);
    let frames = captured(&home, "lab.pcapng");
    let requests =
        frames.iter().filter(|(link, it)| link.starts_with("proposer") && it.len() >= PAYLOAD);
    assert!(requests.clone().all(|(_, frame)| frame.len() == HEADERS + PAYLOAD));
    assert!((100..=counted("requests") - before[0]).contains(&(requests.count() as u64)));
    assert!(counted("bundled") > before[1], "the capture has put an end to bundles");
}

#[test]
fn a_fault_counts_messages() {
    let Some(home) = bundling() else { return };
    home.ok("link proposer1 coordinator --drop request --count 5 --one-way");
    home.ok(&format!("{LOAD} --via proposer1"));
    assert_eq!(home.json("status")["link_drops"][0]["fault"], 5);
    assert_eq!(home.check(), 200);
}

#[test]
fn a_program_sees_one_datagram_for_each_message() {
    let Some(home) = bundling().filter(|_| has("python3")) else { return };
    let mut requests = Listener::start(&home, "coordinator", "paxos_watch eth0");
    home.ok(&format!("{LOAD} --via proposer1"));
    (0..100).for_each(|_| assert_eq!(requests.line().len(), 2 * PAYLOAD));
}
