//! The verifier takes the program at the extremes of a config, and it then works.

use paxlab_wire::internal::{Config, Instance, Kind, NodeId, Port, Round, Route, Target};

use super::fixture::{
    LEADER, PORTS, PROPOSER, Role, config, header, layout, params, parse, paxos, port_config,
};
use super::testbed::{Frames, Testbed, with_links};
use crate::kernel::Datapath;
use crate::pipeline::{acceptor, coordinator};

fn exchange(testbed: &Testbed, port: Port, frame: &[u8]) -> Frames {
    let (mut tap, listener) = (testbed.tap(0), testbed.listen());
    tap.send(port, frame);
    tap.settle();
    tap.output(&listener)
}

/// Has a colocated switch stamp and vote for `value`. Returns the ports that it sent on.
fn decide(testbed: &Testbed, config: &Config, copies: &[NodeId], value: &[u8]) -> Vec<u16> {
    let layout = &config.params.layout;
    let (registers, _, _datapath) = testbed.start(config, &testbed.pins());
    coordinator::open(&registers, Round(2), Instance(1), Instance(1));
    registers.set_copies(copies);
    registers
        .set_routes(|to| Some(Route { port: Port(to.0 % 260), detour: false, off_tree: true }));
    let request = paxos(layout, PROPOSER, Target::Group, header(Kind::Accept, 0, 0), value);
    let sent = exchange(testbed, Port(config.ports.len() as u16 - 1), &request);
    assert!(sent.iter().all(|(_, frame)| parse(layout, frame).1 == value));
    let (_, stored) =
        acceptor::promise(&registers, &config.params, header(Kind::Prepare, 1, 3)).unwrap();
    assert!(stored == value, "the registers hold another value");
    sent.into_iter().map(|(port, _)| port.0).collect()
}

#[test]
fn the_longest_value_is_stored_whole() {
    with_links(PORTS, |testbed| {
        let config = config(Role::Colocated, params(layout([64, 32, 64], 65_400, false), 4, true));
        let mut value = vec![0; 65_400];
        fastrand::Rng::with_seed(1).fill(&mut value);
        assert_eq!(decide(testbed, &config, &[], &value), [1, 2, 3]);
    });
}

#[test]
fn a_switch_with_260_ports_reaches_them_all() {
    with_links(260, |testbed| {
        let mut config = config(Role::Colocated, params(layout([32, 16, 0], 64, false), 4, true));
        config.ports = (0..260).map(port_config).collect();
        config.tables.as_mut().unwrap().phases.insert(config.id, (0..260).map(Port).collect());
        config.members.acceptors = 255;
        let copies: Vec<_> = (2..=255).chain([500]).map(NodeId).collect();
        let expected: Vec<u16> = (0..260).chain(2..=255).chain([3, 240]).collect();
        assert_eq!(decide(testbed, &config, &copies, b"v"), expected);
    });
}

#[test]
fn a_multicast_group_needs_no_route_to_its_sender() {
    with_links(PORTS, |testbed| {
        let mut config = config(Role::Plain, params(layout([32, 16, 0], 8, false), 4, true));
        config.members.acceptors = 20;
        config.id = NodeId(12);
        config.tables.as_mut().unwrap().votes.insert(NodeId(20), vec![Port(2)]);
        let _switch = testbed.start(&config, &testbed.pins());
        let vote = header(Kind::Vote, 1, 2);
        let frame = paxos(&config.params.layout, NodeId(20), Target::Group, vote, b"v");
        assert_eq!(exchange(testbed, Port(3), &frame), [(Port(2), frame)]);
    });
}

#[test]
fn the_program_ends_with_its_owner_and_the_registers_do_not() {
    with_links(PORTS, |testbed| {
        let config = config(Role::Acceptor, params(layout([32, 16, 0], 8, false), 4, true));
        let (pins, to) = (testbed.pins(), Target::Node { to: config.id, via: config.id });
        let votes = |round| {
            let accept =
                paxos(&config.params.layout, LEADER, to, header(Kind::Accept, 1, round), b"v");
            exchange(testbed, Port(0), &accept).len()
        };
        let first = testbed.start(&config, &pins);
        assert_eq!(votes(4), 1);
        drop(first);
        assert_eq!(votes(4), 0);
        let _second = testbed.start(&config, &pins);
        assert_eq!([2, 4].map(votes), [0, 1]);
    });
}

#[test]
fn registers_of_another_size_are_refused() {
    with_links(PORTS, |testbed| {
        let sized =
            |window| config(Role::Acceptor, params(layout([32, 16, 0], 8, false), window, true));
        let pins = testbed.pins();
        Datapath::load(&sized(64), &pins).unwrap();
        for window in [32, 128] {
            let error = Datapath::load(&sized(window), &pins).err().expect("it loaded");
            assert!(error.to_string().contains("another window"), "{error}");
        }
    });
}
