//! The same frames through the user pipeline and the kernel one give the same frames and registers.

use paxlab_wire::internal::{
    Config, Datagram, ETHERNET_LEN, HEADERS_LEN, Layout, Outbox, Port, Time,
};

use super::fixture::{PORTS, ROLES, Role, config, counted, exposed, layout, params};
use super::noise::Noise;
use super::testbed::{Frames, Testbed, with_links};
use crate::counters::Counter;
use crate::pipeline::{Pipeline, Punt};
use crate::registers::{Registers, Word};
use crate::switch::Switch;

/// Adds the pipeline's output to `sent`, and describes what it passed to the agent.
fn process(pipeline: &Pipeline, port: Port, frame: &[u8], sent: &mut Frames) -> Option<String> {
    let mut out = Outbox::default();
    let punt = pipeline.process(port, frame, &mut out);
    sent.extend(out.frames().map(|(port, frame)| (port, frame.to_vec())));
    punt.map(describe)
}

pub(super) fn describe(punt: Punt<'_>) -> String {
    match punt {
        Punt::Control(datagram) => format!("control {datagram:?}"),
        Punt::Request(header, value) => format!("request {header:?} {value:?}"),
        Punt::Backlog { frame, .. } => format!("backlog {:?}", unpadded(frame)),
        Punt::Answer(from, header, value) => format!("answer {from} {header:?} {value:?}"),
        Punt::Relay(to, header, value) => format!("relay {to} {header:?} {value:?}"),
    }
}

/// Without what follows its datagram.
pub(super) fn unpadded(frame: &[u8]) -> &[u8] {
    Datagram::parse(frame).map_or(frame, |it| &frame[..HEADERS_LEN + it.payload.len()])
}

/// No link carries less than a header, and Linux takes VLAN tags off before either datapath.
fn crosses_a_link(frame: &[u8]) -> bool {
    frame.len() >= ETHERNET_LEN && !matches!(frame[12..14], [0x81, 0x00] | [0x88, 0xa8])
}

/// Returns the counters that the program moved without the process.
fn compare(testbed: &Testbed, config: &Config, seed: u64) -> Vec<Counter> {
    let (registers, memory) = exposed(config);
    Switch::new(config, registers.clone(), Time(0), 0);
    let (shared, shared_memory, _datapath) = testbed.start(config, &testbed.pins());
    let user = Pipeline::new(config, registers.clone());
    let behind_kernel = Pipeline::new(config, shared.clone());
    let (mut tap, listener) = (testbed.tap(0), testbed.listen());
    let (mut noise, mut moved) = (Noise::new(seed, config, &registers), Vec::new());
    for step in 0..1000 {
        noise.steer(step, &[&registers, &shared]);
        // A paused process reads nothing, so there is only the program's silence to check.
        let paused = noise.rng.u8(..20) == 0;
        [&registers, &shared].iter().for_each(|both| both.set(Word::Paused, paused.into()));
        let (port, frame) = (Port(noise.rng.u16(..PORTS)), noise.frame(1));
        if !crosses_a_link(&frame) {
            continue;
        }
        let before: Vec<_> = shared.counters().collect();
        tap.send(port, &frame);
        tap.settle();
        for ((counter, _), (_, count)) in Counter::ALL.iter().zip(before) {
            if counted(&shared, *counter) != count && !moved.contains(counter) {
                moved.push(*counter);
            }
        }
        let (mut sent, mut expected) = (tap.output(&listener), Vec::new());
        let punts: Vec<_> = (tap.left_to_process(&listener).iter().filter(|_| !paused))
            .filter_map(|(port, frame)| process(&behind_kernel, *port, frame, &mut sent))
            .collect();
        let punt = if paused { None } else { process(&user, port, &frame, &mut expected) };

        let case = || format!("seed {seed}, step {step}, port {port}, {frame:02x?}, {config:?}");
        assert_eq!(sent, expected, "{}", case());
        assert_eq!(punts, Vec::from_iter(punt), "{}", case());
        let counters = [&registers, &shared].map(|both| Vec::from_iter(both.counters()));
        assert_eq!(counters[0], counters[1], "{}", case());
        let [ours, theirs] = [&memory, &shared_memory].map(|m| m.read(0, Registers::size(config)));
        let difference = || ours.iter().zip(&theirs).position(|(a, b)| a != b).unwrap() / 8;
        assert!(ours == theirs, "word {} differs: {}", difference(), case());
    }
    moved
}

/// Every role, with and without the control plane.
fn compare_roles(layout: Layout, window: u64) {
    with_links(PORTS, |testbed| {
        for (at, role) in ROLES.into_iter().enumerate() {
            for control in [true, false] {
                let config = config(role, params(layout, window, control));
                let moved =
                    compare(testbed, &config, 100 * window + 2 * at as u64 + u64::from(control));
                // A program that left everything to the process would agree too.
                let own_work: &[Counter] = match role {
                    Role::Coordinator => &[Counter::Stamped],
                    Role::Acceptor | Role::Standby => &[Counter::Votes],
                    Role::Colocated | Role::ColocatedStandby => &[Counter::Stamped, Counter::Votes],
                    Role::Plain => &[Counter::Forwarded],
                };
                assert!(own_work.iter().all(|work| moved.contains(work)), "{role:?}: {moved:?}");
            }
        }
    });
}

#[test]
fn the_datapaths_agree_on_the_narrowest_header() {
    compare_roles(layout([16, 8, 0], 3, true), 5);
}

#[test]
fn the_datapaths_agree_on_the_authors_header() {
    compare_roles(layout([16, 8, 64], 64, true), 8);
}

#[test]
fn the_datapaths_agree_on_unpadded_values_of_several_lines() {
    compare_roles(layout([32, 16, 8], 600, false), 6);
}

#[test]
fn the_datapaths_agree_on_the_widest_header() {
    compare_roles(layout([64, 32, 64], 256, false), 7);
}

#[test]
fn the_datapaths_agree_on_a_window_of_one() {
    compare_roles(layout([64, 16, 16], 257, true), 1);
}
