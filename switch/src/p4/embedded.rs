//! The executor and its agent as one machine.

use std::collections::VecDeque;

use paxlab_p4::internal::{self as p4, Refusal, Step};
use paxlab_wire::internal::{Config, ETHERNET_LEN, Machine, Outbox, Port, Router, Status, Time};
use serde::{Deserialize, Serialize};

use super::image::Image;
use super::link::{self, Header, Op};
use super::remote::RemoteAgent;
use crate::counters::Counter;
use crate::registers::{Registers, Word};

/// How many frames may cross the CPU port at once. A program could answer each with many.
const MOST_PUNTS: usize = 4096;
const MOST_TRACED: usize = 256;
const VLAN_TAG_LEN: usize = 4;

/// What one frame met in a program.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Met {
    /// Where it came in.
    pub port: Port,
    /// As it came in.
    pub frame: Vec<u8>,
    /// In order, with those of its copies.
    pub steps: Vec<Step>,
}

enum Cpu {
    Agent(Box<RemoteAgent>),
    /// Beside a program with no agent, so that its neighbours can tell whether its links work.
    Router(Box<Router>),
}

/// A switch that runs a P4 program.
pub struct Embedded {
    pipeline: p4::Switch,
    registers: Registers,
    cpu: Cpu,
    to_agent: VecDeque<Vec<u8>>,
    from_agent: Outbox,
    ports: usize,
    mtu: usize,
    started: Time,
    unsendable: u64,
    /// The bytes that a frame must hold to be traced.
    traced: Option<(Vec<u8>, Vec<Met>)>,
}

impl Embedded {
    /// Starts on `registers`, blank or as an earlier run left them. `seed` is new for each start.
    pub fn new(
        config: &Config,
        image: &Image,
        registers: Registers,
        now: Time,
        seed: u64,
    ) -> Result<Embedded, Refusal> {
        registers.arrays().roll_back();
        let blank = Some(registers.arrays()).filter(|_| registers.get(Word::Used) == 0);
        let pipeline = image.configure(config, blank, seed)?;
        let cpu = match image.has_agent() {
            true => Cpu::Agent(RemoteAgent::new(config, registers.clone(), now, seed).into()),
            false => Cpu::Router(Router::new(config, now).into()),
        };
        registers.set(Word::Used, 1);
        Ok(Embedded {
            pipeline,
            registers,
            cpu,
            to_agent: VecDeque::new(),
            from_agent: Outbox::default(),
            ports: config.ports.len(),
            mtu: config.params.mtu,
            started: now,
            unsendable: 0,
            traced: None,
        })
    }

    /// From now on, notes what the frames that hold `bytes` meet. Returns what it had noted.
    pub fn trace(&mut self, bytes: Option<Vec<u8>>) -> Vec<Met> {
        std::mem::replace(&mut self.traced, bytes.map(|bytes| (bytes, Vec::new())))
            .unwrap_or_default()
            .1
    }

    fn run(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let (faults, micros) =
            (self.pipeline.faults.count, now.since(self.started).as_micros() as u64);
        for (to, frame) in
            self.pipeline.process(self.registers.arrays(), micros, link::number(port), frame)
        {
            let (to, is_tagged) = (link::port(to), frame.get(12..14) == Some(&[0x81, 0]));
            let longest = ETHERNET_LEN + self.mtu + VLAN_TAG_LEN * usize::from(is_tagged);
            if to.index() < self.ports && (ETHERNET_LEN..=longest).contains(&frame.len()) {
                out.copy(&[to], frame, |_| ());
            } else if to == Port::LOCAL
                && matches!(self.cpu, Cpu::Agent(_))
                && self.to_agent.len() < MOST_PUNTS
            {
                self.to_agent.push_back(frame.into());
            } else {
                self.unsendable += 1;
            }
        }
        out.news.extend(self.pipeline.faults.first.iter().filter(|_| faults == 0).cloned());
    }

    /// Carries frames across the CPU port while `budget` lasts. Returns whether the agent got any.
    fn exchange(&mut self, now: Time, budget: &mut usize, out: &mut Outbox) -> bool {
        let before = *budget;
        loop {
            let mut commands = std::mem::take(&mut self.from_agent);
            commands.frames().for_each(|(_, frame)| self.run(now, Port::LOCAL, frame, out));
            out.news.append(&mut commands.news);
            commands.clear();
            self.from_agent = commands;
            let (Cpu::Agent(agent), Some(frame), 1..) =
                (&mut self.cpu, self.to_agent.pop_front(), *budget)
            else {
                self.to_agent.clear();
                return *budget < before;
            };
            *budget -= 1;
            if let Some((Header { op: Op::Answer, .. }, vote)) = Header::parse(&frame) {
                out.note_looped(vote);
            }
            agent.handle_frame(now, Port::LOCAL, &frame, &mut self.from_agent);
        }
    }
}

impl Machine for Embedded {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let is_traced = self.traced.as_ref().is_some_and(|(bytes, all)| {
            all.len() < MOST_TRACED
                && (bytes.is_empty() || frame.windows(bytes.len()).any(|it| it == bytes))
        });
        self.pipeline.steps = is_traced.then(Vec::new);
        self.run(now, port, frame, out);
        if let (Some(steps), Some((_, all))) = (self.pipeline.steps.take(), &mut self.traced) {
            all.push(Met { port, frame: frame.into(), steps });
        }
        match &mut self.cpu {
            Cpu::Router(router) => router.handle_frame(now, port, frame, out),
            Cpu::Agent(_) if self.to_agent.is_empty() => {}
            Cpu::Agent(_) => _ = self.exchange(now, &mut { MOST_PUNTS }, out),
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        let mut budget = MOST_PUNTS;
        loop {
            let deadline = match &mut self.cpu {
                Cpu::Agent(agent) => agent.poll(now, &mut self.from_agent),
                Cpu::Router(router) => router.poll(now, out),
            };
            if !self.exchange(now, &mut budget, out) {
                return deadline;
            }
        }
    }

    fn status(&self) -> Status {
        let (mut status, events) = match &self.cpu {
            Cpu::Agent(agent) => (agent.status(), self.pipeline.program().counter("events").ok()),
            Cpu::Router(_) => (Status::default(), None),
        };
        for (events, (counter, name)) in
            events.iter().flat_map(|it| Counter::ALL.iter().map(move |counter| (it, counter)))
        {
            let packets = self.registers.arrays().cell(events, *counter as usize).next();
            let count = status.counters.entry((*name).into()).or_default();
            *count = count.saturating_add(packets.unwrap_or(0));
        }
        let faults = &self.pipeline.faults;
        status.counters.extend([
            ("drop_unsendable".into(), self.unsendable),
            ("program_faults".into(), faults.count),
        ]);
        Status { note: status.note.or(faults.first.clone()), ..status }
    }
}
