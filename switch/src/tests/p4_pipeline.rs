//! The same frames through the built-in pipeline and `p4/paxos.p4` give the same frames, the same
//! work for the agent, and the same registers.

use paxlab_p4::internal as p4;
use paxlab_wire::internal::{
    Config, Datagram, HEADERS_LEN, NodeId, Outbox, PAXOS_PORT, Port, Target, Time,
};

use super::differential::{describe, unpadded};
use super::fixture::{NODES, PORTS, ROLES, Role, config, counted, layout, params, paxos};
use super::noise::Noise;
use super::testbed::Frames;
use crate::counters::Counter;
use crate::p4::image::{Image, SHIPPED_JSON};
use crate::p4::link::{self, Header, Hop, Marks, Op};
use crate::p4::remote::punt;
use crate::pipeline::{Pipeline, Punt};
use crate::registers::{Registers, Word};
use crate::switch::Switch;

struct Program {
    switch: p4::Switch,
    registers: Registers,
}

impl Program {
    fn process(&mut self, port: Port, frame: &[u8]) -> Frames {
        let sent = self.switch.process(self.registers.arrays(), 0, link::number(port), frame);
        sent.map(|(port, frame)| (link::port(port), frame.to_vec())).collect()
    }

    /// Commands it to take the marks and routes of `twin`.
    fn follow(&mut self, twin: &Registers) {
        let marks = Marks::of(twin);
        // Only a new round may start lower.
        for marks in [Marks { round: 0, ..marks }, marks] {
            self.process(
                Port::LOCAL,
                &Header { marks, ..Header::new(Op::Marks, Port::LOCAL) }.bytes(),
            );
        }
        for node in (1..=NODES).map(NodeId) {
            let (port, is_detour) = twin.route(node).unwrap_or((Port::LOCAL, false));
            let hop = Hop { port, is_detour, needs_copy: twin.copies().any(|it| it == node) };
            self.process(
                Port::LOCAL,
                &Header { hop, node, ..Header::new(Op::Route, port) }.bytes(),
            );
        }
    }

    fn counted(&self, counter: Counter) -> u64 {
        let events = self.switch.program().counter("events").unwrap();
        self.registers.arrays().cell(events, counter as usize).next().unwrap()
    }
}

/// What the built-in pipeline sends and punts. It leaves an answer to a repair to its agent, which
/// the program has no need of, so this sends that as the agent would.
fn expect(pipeline: &Pipeline, port: Port, frame: &[u8]) -> (Frames, Vec<String>, bool) {
    let (Config { id, params, .. }, mut out) = (&pipeline.config, Outbox::default());
    let punt = pipeline.process(port, frame, &mut out);
    let mut sent = Frames::from_iter(out.frames().map(|(port, frame)| (port, frame.to_vec())));
    let Some(Punt::Relay(to, header, value)) = punt else {
        return (sent, Vec::from_iter(punt.map(describe)), false);
    };
    let answer = paxos(&params.layout, *id, Target::Node { to, via: to }, header, &value);
    if to == *id {
        let punt = pipeline.process(Port::LOCAL, &answer, &mut out);
        return (sent, Vec::from_iter(punt.map(describe)), true);
    }
    sent.extend(pipeline.registers.route(to).map(|(port, _)| (port, answer)));
    (sent, Vec::new(), true)
}

/// A program cannot cut off a frame's padding, and keeps what does not matter of the IP and UDP
/// headers of a message that it answers. Ports have no order among them.
fn comparable(frames: Frames, is_answer: bool) -> Frames {
    let mut frames = Frames::from_iter(frames.into_iter().map(|(port, frame)| {
        let mut frame = unpadded(&frame).to_vec();
        if is_answer && Datagram::parse(&frame).is_some_and(|it| it.port == PAXOS_PORT) {
            frame = [&frame[..14], &frame[26..34], &frame[HEADERS_LEN..]].concat();
        }
        (port, frame)
    }));
    frames.sort();
    frames
}

/// Returns the built-in registers.
fn compare(image: &Image, config: &Config, seed: u64) -> Registers {
    let registers = Registers::private(config).unwrap();
    Switch::new(config, registers.clone(), Time(0), 0);
    let built_in = Pipeline::new(config, registers.clone());
    let switch = image.configure(config, None, 0).unwrap();
    let mut program = Program { switch, registers: Registers::private_for(config, image).unwrap() };
    let mut noise = Noise::new(seed, config, &registers);
    for step in 0..1600 {
        noise.steer(step, &[&registers]);
        if step % 16 == 0 {
            program.follow(&registers);
        }
        let (port, frame) = (Port(noise.rng.u16(..PORTS)), noise.frame(1));
        let case = || format!("seed {seed}, step {step}, port {port}, {frame:02x?}, {config:?}");
        let (expected, expected_punts, is_answer) = expect(&built_in, port, &frame);
        let (to_agent, sent): (Frames, Frames) =
            program.process(port, &frame).into_iter().partition(|it| it.0 == Port::LOCAL);
        let punts = to_agent.iter().filter_map(|(_, bytes)| {
            let (header, frame) = Header::parse(bytes).unwrap();
            punt(config, &header, frame).map(describe)
        });
        assert_eq!(comparable(sent, is_answer), comparable(expected, is_answer), "{}", case());
        assert_eq!(Vec::from_iter(punts), expected_punts, "{}", case());
        // A parser cannot tell that a datagram is cut short unless it reads that far.
        for (counter, name) in Counter::ALL.iter().filter(|it| it.0 != Counter::Malformed) {
            assert_eq!(
                program.counted(*counter),
                counted(&registers, *counter),
                "{name}: {}",
                case()
            );
        }
        if step % 200 == 199 {
            let [ours, theirs] = [
                registers.contents(config, None),
                image.contents(config, &program.registers, None),
            ]
            .map(|it| (it.promise, it.trim, it.highest_vote, it.stamps, it.slots));
            assert_eq!(ours, theirs, "{}", case());
        }
    }
    assert_eq!(program.switch.faults.first, None);
    assert!(registers.get(Word::Trim) > 0);
    registers
}

#[test]
fn the_p4_program_agrees_with_the_built_in_pipeline() {
    let image = Image::load(SHIPPED_JSON).unwrap();
    for (seed, (role, window)) in (0..).zip(ROLES.iter().flat_map(|role| [(*role, 1), (*role, 8)]))
    {
        let mut config = config(role, params(layout([64, 32, 0], 1024, true), window, true));
        // The noise has votes copied to it, which the program does only for a learner.
        config.members.learners.push(NodeId(NODES));
        let registers = compare(&image, &config, seed);
        // Two that dropped everything would agree too.
        let work: &[Counter] = match role {
            Role::Coordinator => &[Counter::Stamped],
            Role::Acceptor | Role::Standby => {
                &[Counter::Votes, Counter::Promises, Counter::StaleRound]
            }
            Role::Colocated | Role::ColocatedStandby => &[Counter::Stamped, Counter::Votes],
            Role::Plain => &[Counter::Forwarded, Counter::HopLimit],
        };
        assert!(work.iter().all(|work| counted(&registers, *work) > 0), "{role:?}");
    }
}
