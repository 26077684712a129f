//! Seeded frames: mostly near enough to valid to get deep into a switch, and some of them damaged.

use fastrand::Rng;
use paxlab_wire::internal::{
    BatchBuilder, ClientId, Config, Datagram, Endpoint, Envelope, HEADERS_LEN, Header, Instance,
    Kind, LinkState, Message, NodeId, Outbox, PAXOS_PORT, Part, Port, Reply, Round, Route, Target,
    Term, Time,
};

use super::fixture::{LEARNER, NODES, PORTS, PROPOSER, paxos, udp};
use crate::pipeline::coordinator;
use crate::registers::{Registers, Word};

pub(super) struct Noise<'a> {
    pub(super) rng: Rng,
    config: &'a Config,
    /// Numbers are picked near those that the switch has reached.
    registers: Registers,
    /// The last nonce and term that the switch sent, without which no answer would count.
    nonce: u64,
    term: u32,
    /// Its last 1A or 2A of a repair.
    asked: Option<Header>,
}

impl<'a> Noise<'a> {
    pub(super) fn new(seed: u64, config: &'a Config, registers: &Registers) -> Noise<'a> {
        let (rng, registers) = (Rng::with_seed(seed), registers.clone());
        Noise { rng, config, registers, nonce: 1, term: 0, asked: None }
    }

    pub(super) fn overhear(&mut self, frame: &[u8]) {
        let Some(udp) = Datagram::parse(frame).filter(|udp| udp.source == self.config.id.ip())
        else {
            return;
        };
        if udp.port == PAXOS_PORT {
            let header = self.config.params.layout.parse(udp.payload).map(|(header, _)| header);
            let repair = Term(self.term).repair_round();
            self.asked = header.filter(|header| header.round == repair).or(self.asked);
            return;
        }
        match Envelope::parse(udp.payload).map(|sent| sent.message) {
            Some(Message::Probe { nonce, .. }) => self.nonce = nonce,
            Some(Message::Claim { nonce, term, .. }) => (self.nonce, self.term) = (nonce, term.0),
            _ => {}
        }
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.rng.u32(..odds) == 0
    }

    /// From just below `base` to `span` above it, or seldom at the edge of some width.
    fn near(&mut self, base: u64, span: u64) -> u64 {
        if self.one_in(50) {
            let edge = self.rng.choice([0, 0x7f, 0xff, 0xffff, 0x7fff_ffff, 0xffff_ffff, u64::MAX]);
            return edge.unwrap().wrapping_add_signed(self.rng.i64(-1..=1));
        }
        base.saturating_sub(1).saturating_add(self.rng.u64(..=span + 1))
    }

    fn instance(&mut self) -> Instance {
        Instance(self.near(self.registers.get(Word::Trim), self.config.params.window + 1))
    }

    fn term(&mut self) -> Term {
        let promised = self.registers.get(Word::Promise) / 2;
        Term(if self.one_in(4) { self.near(promised, 1) as u32 } else { self.term })
    }

    fn round(&mut self) -> Round {
        match self.rng.u8(..4) {
            0 => Round(0),
            1 => Term(self.term).repair_round(),
            _ => Round(self.near(self.registers.get(Word::Promise), 4) as u32),
        }
    }

    fn node(&mut self) -> NodeId {
        match self.rng.u8(..20) {
            0 => NodeId(self.rng.u16(..)),
            1..8 => NodeId(self.rng.u16(1..=3)),
            8..12 => self.config.members.coordinators[0],
            _ => NodeId(self.rng.u16(..=NODES + 1)),
        }
    }

    fn target(&mut self) -> Target {
        let me = self.config.id;
        match self.rng.u8(..10) {
            0 => Target::Node { to: self.node(), via: me },
            1 => Target::Node { to: self.node(), via: self.node() },
            2..6 => Target::Node { to: me, via: me },
            _ => Target::Group,
        }
    }

    fn bytes(&mut self, most: usize) -> Vec<u8> {
        let mut bytes = vec![0; self.rng.usize(..=most)];
        self.rng.fill(&mut bytes);
        bytes
    }

    fn value(&mut self) -> Vec<u8> {
        let room = self.config.params.layout.value_bytes;
        if self.rng.bool() {
            let most = room + usize::from(self.one_in(4));
            return self.bytes(most);
        }
        let mut batch = BatchBuilder::new(ClientId::new(PROPOSER, 1), self.near(1, 9), room);
        (0..self.rng.u8(..4)).for_each(|_| batch.push(&self.bytes(5)));
        batch.value().iter().copied().take(room).collect()
    }

    fn paxos(&mut self) -> Vec<u8> {
        use Kind::{Accept, Prepare, Promise, Vote};
        let mut header = Header {
            kind: self.rng.choice([Prepare, Promise, Accept, Accept, Accept, Vote]).unwrap(),
            instance: self.instance(),
            round: self.round(),
            vround: self.round(),
            acceptor: self.near(1, 3),
        };
        if let Some(asked) = self.asked.filter(|_| self.rng.bool()) {
            let kind = if asked.kind == Prepare { Promise } else { Vote };
            header = Header { kind, vround: header.vround, ..asked };
        }
        paxos(&self.config.params.layout, self.node(), self.target(), header, &self.value())
    }

    fn control(&mut self) -> Vec<u8> {
        let (nonce, term, promised) = (self.near(self.nonce, 0), self.term(), self.term());
        let (at, high, flag) = (self.instance(), self.instance(), self.rng.bool());
        let trim = Instance(self.near(self.registers.get(Word::Trim), 1));
        let count = if self.one_in(20) { self.rng.usize(..280) } else { 3 };
        let boots = vec![self.near(2, 0) as u32; count];
        let (boot, value) = (self.near(2, 0) as u32, &self.bytes(40)[..]);
        let (client, first) = (ClientId(self.rng.u64(..)), self.near(1, 1));
        let message = match self.rng.u8(..43) {
            40 => Message::Hello { digest: nonce },
            41 | 42 => Message::Links {
                states: vec![LinkState {
                    from: self.node(),
                    to: self.node(),
                    version: self.near(2, 4),
                    forwards: flag,
                }],
            },
            0 => Message::Probe { nonce, hears_learner: nonce % 2 == 0 },
            1 => Message::Claim { term, nonce, boots },
            2 => Message::Refusal { nonce },
            3 => Message::Heartbeat {
                term,
                trim,
                recovered: high,
                next: at,
                stranded: at.0 % 2 == 0,
            },
            4 => Message::Announce { boot },
            5 => Message::Join { boot, term, trim, boots },
            6 => Message::Report { applied: at },
            7 => Message::Decision { instance: at, value },
            8 => Message::Fetch { from: at },
            9 => Message::Ping,
            10 => Message::Pong { leading: flag.then_some(term) },
            11 => Message::Reply(Reply { client, first, instance: at, index: 0, responses: value }),
            12..18 => Message::Repair { from: at, missing: self.rng.u128(..) },
            18..27 => Message::Stance { nonce, willing: !self.one_in(8), promised },
            27..36 => Message::Grant { nonce, trim, high, boots },
            _ => Message::Ack { term, promised, owner_live: flag, trim },
        };
        // Only an endpoint can encode a message. Its own node is the one that it always has a way to.
        let (me, mut out) = (self.config.id, Outbox::default());
        Endpoint::new(self.config, Part::Agent, Time(0)).send(me, Part::Agent, &message, &mut out);
        let mut payload = out.take(Port::LOCAL).unwrap().split_off(HEADERS_LEN);
        (payload[0], payload[1]) = (self.near(1, 0) as u8, self.near(1, 0) as u8);
        let from = self.rng.choice([Part::Agent, Part::Agent, Part::Learner, Part::Proposer]);
        let to = if self.one_in(10) { self.target() } else { Target::Node { to: me, via: me } };
        udp(self.node(), to, (from.unwrap() as u16, Part::Agent as u16), &payload)
    }

    /// One frame, of which about `control` in 10 are for the agent.
    pub(super) fn frame(&mut self, control: u8) -> Vec<u8> {
        let mut frame = if self.rng.u8(..10) < control { self.control() } else { self.paxos() };
        let len = frame.len();
        match self.rng.u8(..20) {
            0 => frame = self.bytes(100),
            1 => frame.truncate(self.rng.usize(..len)),
            2 => frame.extend(self.bytes(20)),
            3 => frame[self.rng.usize(..len)] = self.rng.u8(..),
            4 | 5 => frame[self.rng.usize(..len.min(HEADERS_LEN + 4))] ^= 1 << self.rng.u8(..8),
            // The last hop of its TTL.
            7 => frame[22] = self.rng.u8(..3),
            // A UDP length that cuts the payload short.
            6 => frame[38..40].copy_from_slice(&self.rng.u16(..len as u16 - 34).to_be_bytes()),
            _ => {}
        }
        frame
    }

    /// Before every 16th frame, does to each of `all` one of the things that an agent does. The
    /// frames from the 800th on meet the last instances.
    pub(super) fn steer(&mut self, frame: u32, all: &[&Registers]) {
        if !frame.is_multiple_of(16) {
            return;
        }
        let Config { id, params, .. } = self.config;
        let [trim, promise] = [Word::Trim, Word::Promise].map(|word| self.registers.get(word));
        let (step, choice, on) =
            (self.rng.u64(..=params.window), self.rng.u8(..40), !self.one_in(4));
        let round = if params.control { Round((promise as u32).max(2)) } else { Round(0) };
        let mut copies = vec![NodeId(2), NodeId(3), LEARNER, NodeId(NODES), *id];
        copies.retain(|_| self.rng.bool());
        let mut route = |_| {
            Some(Route {
                port: Port(self.rng.u16(..PORTS)),
                detour: self.rng.bool(),
                off_tree: false,
            })
        };
        let routes: Vec<Option<Route>> = (0..NODES).map(&mut route).collect();
        let last = params.layout.last_instance().0;
        for registers in all {
            match choice {
                _ if frame == 800 => registers.raise(Word::Trim, last - params.window / 2),
                0..8 => registers.raise(Word::Trim, trim.saturating_add(step).min(last - 1)),
                8..12 => registers.raise(Word::Promise, (promise + 2).min(250)),
                12..16 => registers.set(Word::Joined, on.into()),
                16..20 => registers.set_copies(&copies),
                20..24 => registers
                    .set_routes(|to| *routes.get(usize::from(to.0)).filter(|_| to.0 > 0)?),
                _ if on => {
                    let limit = Instance(trim).plus(params.window);
                    coordinator::open(registers, round, Instance(trim).next(), limit);
                }
                _ => coordinator::close(registers),
            }
        }
    }
}
