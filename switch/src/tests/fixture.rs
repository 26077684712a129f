//! The switch under test: its config, its registers, and frames for it.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use paxlab_wire::internal::{
    CONFIG_VERSION, Config, Datagram, Header, Instance, Kind, Layout, Members, NodeId, Outbox,
    PAXOS_PORT, Params, Port, PortConfig, Round, Tables, Target, Way,
};

use crate::counters::Counter;
use crate::memory::Memory;
use crate::registers::Registers;

// Nodes 1 to 3 are the acceptors.
pub(super) const LEADER: NodeId = NodeId(4);
pub(super) const BACKUP: NodeId = NodeId(5);
pub(super) const LEARNER: NodeId = NodeId(6);
pub(super) const PROPOSER: NodeId = NodeId(7);
pub(super) const NODES: u16 = 9;
pub(super) const PORTS: u16 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    Coordinator,
    Acceptor,
    Colocated,
    Standby,
    ColocatedStandby,
    Plain,
}

pub(super) const ROLES: [Role; 6] = {
    use Role::*;
    [Coordinator, Acceptor, Colocated, Standby, ColocatedStandby, Plain]
};

/// `bits` are those of the instance, a round and the acceptor id.
pub(super) fn layout(bits: [u8; 3], value_bytes: usize, pad: bool) -> Layout {
    let [instance_bits, round_bits, acceptor_id_bits] = bits;
    Layout { instance_bits, round_bits, acceptor_id_bits, value_bytes, pad }
}

pub(super) fn params(layout: Layout, window: u64, control: bool) -> Params {
    Params {
        protocol: Default::default(),
        bundles: false,
        records: Default::default(),
        layout,
        mtu: 1500.max(layout.value_bytes + 100),
        window,
        safe_rejoin: true,
        control,
        heartbeat: Duration::from_millis(50),
        election_timeout: Duration::from_millis(200),
        hello: Duration::from_millis(50),
        round_trip: Duration::ZERO,
    }
}

pub(super) fn port_config(index: u16) -> PortConfig {
    PortConfig {
        interface: format!("port{index}"),
        peer: NodeId(NODES),
        votes_of: (index == 1).then_some(NodeId(2)),
        phases_of: (index == 0).then_some(BACKUP),
        requests_to: None,
        stub: index > 1,
    }
}

/// A switch whose tables hold a hit and a miss for each look-up.
pub(super) fn config(role: Role, params: Params) -> Config {
    let id = match role {
        Role::Coordinator => LEADER,
        Role::Plain => NodeId(8),
        _ => NodeId(1),
    };
    let leader = if matches!(role, Role::Colocated | Role::ColocatedStandby) { id } else { LEADER };
    let standby = if matches!(role, Role::Standby | Role::ColocatedStandby) { 1 } else { 3 };
    let towards = |node: NodeId| Port(node.0 % PORTS);
    let ways =
        |node| vec![Way { port: towards(node), via: node }, Way { port: Port(0), via: BACKUP }];
    let peers = || (1..=NODES).map(NodeId);
    let config = Config {
        version: CONFIG_VERSION,
        name: format!("{role:?}"),
        id,
        boot: Some(1),
        app: "echo".into(),
        kernel: false,
        promiscuous: false,
        tunnels: None,
        registers: Default::default(),
        records: Default::default(),
        sockets: Default::default(),
        params,
        members: Members {
            acceptors: 3,
            coordinators: vec![leader, BACKUP],
            learners: vec![LEARNER],
            proposers: vec![PROPOSER],
            standby: vec![NodeId(standby)],
            servers: vec![BACKUP],
            network: None,
        },
        ports: (0..PORTS).map(port_config).collect(),
        ways: peers().filter(|node| *node != id).map(|node| (node, ways(node))).collect(),
        tables: Some(Tables {
            recover_after: None,
            direct: Default::default(),
            forward: peers().map(|to| (to != id && to.0 != NODES).then(|| towards(to))).collect(),
            requests: Some(Port(0)),
            phases: BTreeMap::from([(leader, vec![Port(1), Port(2)])]),
            votes: BTreeMap::from([
                (NodeId(1), vec![Port(3)]),
                (NodeId(2), vec![Port(2), Port(3)]),
            ]),
            program: None,
        }),
    };
    config.check().unwrap();
    config
}

/// Blank registers, and a second view of their memory.
pub(super) fn exposed(config: &Config) -> (Registers, Memory) {
    let (file, size) = (tempfile::tempfile().unwrap(), Registers::size(config));
    file.set_len(size as u64).unwrap();
    let map = || Memory::shared(file.as_fd(), size).unwrap();
    (Registers::new(map(), config), map())
}

pub(super) fn counted(registers: &Registers, counter: Counter) -> u64 {
    registers.counters().nth(counter as usize).unwrap().1
}

pub(super) fn header(kind: Kind, instance: u64, round: u32) -> Header {
    Header::new(kind, Instance(instance), Round(round))
}

pub(super) fn udp(from: NodeId, to: Target, ports: (u16, u16), payload: &[u8]) -> Vec<u8> {
    let mut out = Outbox::default();
    out.udp(&[Port::LOCAL], from, to, ports, |bytes| bytes.extend_from_slice(payload));
    out.take(Port::LOCAL).unwrap()
}

pub(super) fn paxos(
    layout: &Layout,
    from: NodeId,
    to: Target,
    header: Header,
    value: &[u8],
) -> Vec<u8> {
    let mut payload = Vec::new();
    layout.write(&mut payload, &header, value);
    udp(from, to, (PAXOS_PORT, PAXOS_PORT), &payload)
}

pub(super) fn parse<'a>(layout: &Layout, frame: &'a [u8]) -> (Header, &'a [u8]) {
    layout.parse(Datagram::parse(frame).unwrap().payload).unwrap()
}

/// Unlike `eprintln!`, this gets past the test harness's capture.
pub(super) fn announce(line: &str) {
    let thread = std::thread::current();
    writeln!(io::stderr(), "\n{}: {line}", thread.name().unwrap_or("test")).unwrap();
}
