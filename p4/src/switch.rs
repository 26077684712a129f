//! The v1model architecture: what happens to a packet between its passes.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use crate::control::Settings;
use crate::memory::Memory;
use crate::program::Program;
use crate::run::{Abort, Faults, Packet, Pass, Requests, Result, Scratch, Step, Stop};

pub(crate) const DROP_PORT: u16 = 511;
/// The work that one frame may cause, in operations on a word. That is some tens of milliseconds.
const FUEL: usize = 1 << 22;
/// How often its copies may enter the parser.
const MOST_PARSES: usize = 1024;

/// `standard_metadata.instance_type`.
#[derive(Clone, Copy)]
enum Origin {
    Normal = 0,
    IngressClone = 1,
    EgressClone = 2,
    Recirculation = 4,
    Replication = 5,
    Resubmission = 6,
}

/// The copies of one frame.
#[derive(Debug, Default)]
struct Queues {
    /// Each with its egress port, or none if it goes to the parser.
    waiting: VecDeque<(Option<u16>, Packet)>,
    sent: Vec<(u16, Range<usize>)>,
    spare_phvs: Vec<Vec<u64>>,
}

/// A program with its entries. Its registers and counters are in a [`Memory`] that the caller keeps.
#[derive(Debug)]
pub struct Switch {
    pub(crate) program: Arc<Program>,
    pub(crate) settings: Settings,
    /// What the program has done wrong so far.
    pub faults: Faults,
    /// While there is a list, each packet leaves its steps in it.
    pub steps: Option<Vec<Step>>,
    scratch: Scratch,
    queues: Queues,
    rng: Rng,
}

impl Switch {
    /// With the entries that the program itself gives. `seed` is for `random`.
    pub fn new(program: Arc<Program>, seed: u64) -> Switch {
        Switch {
            settings: Settings::new(&program),
            program,
            faults: Faults::default(),
            steps: None,
            scratch: Scratch::default(),
            queues: Queues::default(),
            rng: Rng::with_seed(seed),
        }
    }

    /// What it runs.
    pub fn program(&self) -> &Arc<Program> {
        &self.program
    }

    /// Takes one frame, and gives those that leave, each after its port.
    pub fn process(
        &mut self,
        memory: Memory<'_>,
        now_us: u64,
        port: u16,
        frame: &[u8],
    ) -> impl Iterator<Item = (u16, &[u8])> + use<'_> {
        let Switch { program, settings, faults, steps, scratch, queues, rng } = self;
        scratch.bytes.clear();
        scratch.bytes.extend_from_slice(frame);
        queues.sent.clear();
        steps.iter_mut().for_each(Vec::clear);
        let pass = Pass {
            program,
            settings,
            memory,
            scratch,
            rng,
            faults,
            steps: steps.as_mut(),
            now_us,
            fuel: FUEL,
            source: None,
            packet: Packet::default(),
            requests: Requests::default(),
        };
        let mut journey = Journey { pass, queues };
        match journey.run(port, frame.len()) {
            Ok(()) => memory.commit(),
            Err(stop) => {
                let what = match stop {
                    Stop::Abort(abort) => abort.describe(),
                    _ => "an index is out of range",
                };
                journey.pass.faults.note(journey.pass.source, what);
                memory.roll_back();
                *queues = Queues::default();
            }
        }
        queues.sent.iter().map(|(port, frame)| (*port, &scratch.bytes[frame.clone()]))
    }
}

/// One frame's way through the switch.
struct Journey<'a> {
    pass: Pass<'a>,
    queues: &'a mut Queues,
}

impl Journey<'_> {
    fn run(&mut self, port: u16, len: usize) -> Result {
        let standard = &self.pass.program.standard;
        let mut packet = self.blank(0..len)?;
        standard.ingress_port.set(&mut packet.phv, port.into());
        standard.ingress_time.set(&mut packet.phv, self.pass.now_us);
        self.queues.waiting.push_back((None, packet));
        let mut parses = 0;
        while let Some((port, packet)) = self.queues.waiting.pop_front() {
            self.pass.packet = packet;
            parses += usize::from(port.is_none());
            match port {
                _ if parses > MOST_PARSES => return Err(Stop::Abort(Abort::Endless)),
                None => self.ingress()?,
                Some(port) => self.egress(port)?,
            }
            let done = std::mem::take(&mut self.pass.packet);
            self.recycle(done);
        }
        Ok(())
    }

    fn recycle(&mut self, Packet { phv, .. }: Packet) {
        self.queues.spare_phvs.extend(Some(phv).filter(|phv| !phv.is_empty()));
    }

    fn new_phv(&mut self) -> Result<Vec<u64>> {
        self.pass.spend(64 + self.pass.program.blank.len())?;
        let mut phv = self.queues.spare_phvs.pop().unwrap_or_default();
        phv.clear();
        Ok(phv)
    }

    fn blank(&mut self, frame: Range<usize>) -> Result<Packet> {
        let (program, mut phv, length) = (self.pass.program, self.new_phv()?, frame.len() as u64);
        phv.extend_from_slice(&program.blank);
        program.standard.packet_length.set(&mut phv, length);
        Ok(Packet { phv, payload: frame.clone(), frame, length, truncated: None })
    }

    fn duplicate(&mut self, packet: &Packet) -> Result<Packet> {
        let mut phv = self.new_phv()?;
        phv.extend_from_slice(&packet.phv);
        Ok(Packet { phv, frame: packet.frame.clone(), payload: packet.payload.clone(), ..*packet })
    }

    /// Leaves `copy` only that metadata which the field list `keep` takes from the present packet.
    fn inherit(&mut self, copy: &mut Packet, keep: usize, origin: Origin) -> Result {
        let program = self.pass.program;
        for header in program.headers.iter().filter(|header| header.metadata) {
            copy.phv[header.words.clone()].copy_from_slice(&program.blank[header.words.clone()]);
        }
        for field in &program.field_lists[keep] {
            self.pass.spend(field.words().len())?;
            let words = field.at - usize::from(field.varbit)..field.words().end;
            copy.phv[words.clone()].copy_from_slice(&self.pass.packet.phv[words]);
        }
        program.standard.instance_type.set(&mut copy.phv, origin as u64);
        Ok(())
    }

    fn multicast(&mut self, packet: &Packet, group: u64) -> Result {
        let mut at = 0;
        while let Some((rid, port)) = self.pass.settings.replica(group, at) {
            let mut copy = self.duplicate(packet)?;
            self.pass.program.standard.egress_rid.set(&mut copy.phv, rid.into());
            self.queues.waiting.push_back((Some(port), copy));
            at += 1;
        }
        Ok(())
    }

    fn clone_packet(&mut self, origin: Origin) -> Result {
        let Some((session, keep)) = self.pass.requests.clone else { return Ok(()) };
        let Some(mirror) = self.pass.settings.mirrors.get(&session).copied() else { return Ok(()) };
        let original = std::mem::take(&mut self.pass.packet);
        let mut copy = if let Origin::IngressClone = origin {
            let port = self.pass.program.standard.ingress_port;
            self.pass.packet = self.blank(original.frame.clone())?;
            port.set(&mut self.pass.packet.phv, original.phv[port.at]);
            self.pass.parse()?;
            std::mem::take(&mut self.pass.packet)
        } else {
            Packet { truncated: None, ..self.duplicate(&original)? }
        };
        self.pass.packet = original;
        self.inherit(&mut copy, keep, origin)?;
        mirror.group.map_or(Ok(()), |group| self.multicast(&copy, group))?;
        match mirror.port {
            Some(port) => self.queues.waiting.push_back((Some(port), copy)),
            None => self.recycle(copy),
        }
        Ok(())
    }

    /// Sends `frame` to the parser.
    fn again(&mut self, frame: Range<usize>, keep: usize, origin: Origin) -> Result {
        let mut copy = self.blank(frame)?;
        self.inherit(&mut copy, keep, origin)?;
        self.pass.program.standard.packet_length.set(&mut copy.phv, copy.length);
        self.queues.waiting.push_back((None, copy));
        Ok(())
    }

    fn ingress(&mut self) -> Result {
        let (program, standard) = (self.pass.program, &self.pass.program.standard);
        self.pass.parse()?;
        self.pass.control(program.ingress)?;
        self.clone_packet(Origin::IngressClone)?;
        if let Some(keep) = self.pass.requests.resubmit {
            return self.again(self.pass.packet.frame.clone(), keep, Origin::Resubmission);
        }
        let mut packet = std::mem::take(&mut self.pass.packet);
        let (group, port) =
            (packet.phv[standard.mcast_grp.at], packet.phv[standard.egress_spec.at] as u16);
        let origin = if group == 0 { Origin::Normal } else { Origin::Replication };
        standard.instance_type.set(&mut packet.phv, origin as u64);
        if group != 0 {
            self.multicast(&packet, group)?;
        } else if port != DROP_PORT {
            self.queues.waiting.push_back((Some(port), packet));
            return Ok(());
        }
        self.recycle(packet);
        Ok(())
    }

    fn egress(&mut self, port: u16) -> Result {
        let (program, standard) = (self.pass.program, &self.pass.program.standard);
        let Packet { phv, length, .. } = &mut self.pass.packet;
        standard.enqueue_time.set(phv, self.pass.now_us);
        standard.egress_time.set(phv, self.pass.now_us);
        standard.egress_port.set(phv, port.into());
        standard.egress_spec.set(phv, 0);
        standard.packet_length.set(phv, *length);
        self.pass.control(program.egress)?;
        self.clone_packet(Origin::EgressClone)?;
        if self.pass.packet.phv[standard.egress_spec.at] == u64::from(DROP_PORT) {
            return Ok(());
        }
        let frame = self.pass.deparse()?;
        match self.pass.requests.recirculate {
            Some(keep) => self.again(frame, keep, Origin::Recirculation)?,
            None => self.queues.sent.push((port, frame)),
        }
        Ok(())
    }
}
