//! The acceptor against a recording of the authors' own.

use paxlab_wire::internal::{Datagram, Machine, Outbox, PAXOS_PORT, Port, Target, Time};

use super::fixture::{LEADER, Role, config, layout, params, udp};
use crate::registers::Registers;
use crate::switch::Switch;

fn unhex(text: &str) -> Vec<u8> {
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
        .collect()
}

#[test]
fn the_acceptor_answers_as_the_authors_does() {
    let text = include_str!("data/acceptor-vectors.csv");
    let mut config = config(Role::Acceptor, params(layout([16, 8, 0], 3, true), 65535, false));
    config.tables.as_mut().unwrap().phases.clear();
    let mut switch = Switch::new(&config, Registers::private(&config).unwrap(), Time(0), 0);
    let rows: Vec<&str> = text.lines().filter(|line| !line.starts_with('#')).skip(1).collect();
    assert!(!rows.is_empty());
    for (number, row) in rows.iter().enumerate() {
        let (input, output) = row.split_once(',').unwrap();
        let frame = udp(LEADER, Target::Group, (PAXOS_PORT, PAXOS_PORT), &unhex(input));
        let mut out = Outbox::default();
        // The recording has one port, so this comes in where the votes go out.
        switch.handle_frame(Time(0), Port(3), &frame, &mut out);
        let sent: Vec<_> = out.frames().map(|(_, f)| Datagram::parse(f).unwrap().payload).collect();
        let expected = if output == "-" { vec![] } else { vec![unhex(output)] };
        assert_eq!(sent, expected, "row {}: {row}", number + 1);
    }
}
