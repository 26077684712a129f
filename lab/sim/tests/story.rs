//! Staging a story: command lines, and a tap that sees, loses or holds each frame.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use indicatif::ProgressBar;
use paxlab_hosts::internal::Line;
use paxlab_wire::internal::{
    Batch, Datagram, Envelope, Header, Kind, Message, NodeId, PAXOS_PORT, Port, Round,
};

use crate::backend::Backend;
use crate::backend::status::NodeStatus;
use crate::base::error::{Exit, Result};
use crate::base::input::text::Text;
use crate::cli::step::reading;
use crate::record::check::check;
use crate::record::check::verdict::Verdict;
use crate::render::Output;
use crate::scenario::file::StepEntry;
use crate::scenario::step::Step;
use crate::sim::Sim;
use crate::topology::Topology;
use crate::topology::source::{SHIPPED, Source};

pub(super) const A: &str = "acceptor1";
pub(super) const B: &str = "acceptor2";
pub(super) const C: &str = "acceptor3";
pub(super) const X: &str = "coordinator1";
pub(super) const Y: &str = "coordinator2";
pub(super) const L1: &str = "learner1";
pub(super) const L2: &str = "learner2";

/// A shipped topology, with `settings` in place of its own.
pub(super) fn source(name: &str, settings: &str) -> Source {
    let mut source = Source::shipped(name).unwrap();
    source.paxos = serde_yaml::from_str(&format!("{{{settings}}}")).unwrap();
    source
}

/// A shipped topology, with these `records`.
pub(super) fn keeping(name: &str, records: &str) -> Topology {
    let mut source = Source::shipped(name).unwrap();
    source.records = serde_yaml::from_str(&format!("{{{records}}}")).unwrap();
    source.load().unwrap()
}

pub(super) fn written(text: &str) -> Topology {
    Source::new("written", Text { text: text.into(), lossy: false }).load().unwrap()
}

/// The shipped topologies that promise to survive faults.
pub(super) fn survivors() -> impl Iterator<Item = &'static str> {
    SHIPPED.iter().map(|(name, _)| *name).filter(|name| !["bare", "netpaxos"].contains(name))
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fate {
    Pass,
    Lose,
    Hold,
}

/// A frame on a link. `from` and `to` are its two ends, whichever way it takes between them.
#[derive(Clone, PartialEq)]
pub(super) struct Hop {
    pub(super) from: &'static str,
    /// For a multicast, the next node.
    pub(super) to: &'static str,
    pub(super) frame: Vec<u8>,
    pub(super) fate: Fate,
    link: [NodeId; 2],
    paxos: Option<(Header, Vec<u8>)>,
}

impl Hop {
    pub(super) fn between(&self, one: &str, other: &str) -> bool {
        [(one, other), (other, one)].contains(&(self.from, self.to))
    }

    pub(super) fn is(&self, kind: Kind) -> bool {
        self.paxos.as_ref().is_some_and(|(header, _)| header.kind == kind)
    }

    /// The round of a Paxos message, or 0.
    pub(super) fn round(&self) -> u32 {
        self.paxos.as_ref().map_or(Round(0), |(header, _)| header.round).0
    }

    /// The first request in its value. The no-op has none.
    pub(super) fn request(&self) -> Option<&str> {
        str::from_utf8(Batch::parse(&self.paxos.as_ref()?.1)?.requests.next()?).ok()
    }

    pub(super) fn message(&self) -> Option<Message<'_>> {
        let datagram = Datagram::parse(&self.frame).filter(|it| it.port != PAXOS_PORT)?;
        Some(Envelope::parse(datagram.payload)?.message)
    }
}

/// Whether a hop carries a control message of this pattern.
macro_rules! says {
    ($hop:expr, $($pattern:tt)+) => {
        matches!($hop.message(), Some(paxlab_wire::internal::Message::$($pattern)+))
    };
}
pub(super) use says;

struct Tap {
    rule: Box<dyn Fn(&Hop) -> Fate>,
    seen: Vec<Hop>,
    held: Vec<Hop>,
}

pub(super) struct Story {
    pub(super) sim: Sim,
    tap: Rc<RefCell<Tap>>,
}

impl Story {
    /// On `failover`, where X leads term 1.
    pub(super) fn new(settings: &str) -> Story {
        Story::on("failover", settings)
    }

    pub(super) fn on(name: &str, settings: &str) -> Story {
        Story::tapped(&source(name, settings).load().unwrap(), 1)
    }

    /// On the topology in `text`, with no tap.
    pub(super) fn of(text: &str) -> Story {
        Story::untapped(&written(text), 1)
    }

    /// With no tap, for stories too long to keep every frame of.
    pub(super) fn untapped(topology: &Topology, seed: u64) -> Story {
        Story::around(Sim::new(topology, &Default::default(), seed).unwrap())
    }

    pub(super) fn around(sim: Sim) -> Story {
        let tap = Tap { rule: Box::new(|_| Fate::Pass), seen: Vec::new(), held: Vec::new() };
        Story { sim, tap: Rc::new(RefCell::new(tap)) }
    }

    pub(super) fn tapped(topology: &Topology, seed: u64) -> Story {
        let mut story = Story::untapped(topology, seed);
        let names: Vec<&str> = topology.nodes.iter().map(|it| &*it.name.clone().leak()).collect();
        let (tap, layout) = (story.tap.clone(), topology.params.layout);
        story.sim.loses = Some(Box::new(move |sender, next, frame| {
            let datagram = Datagram::parse(frame).unwrap();
            // A story stages what the protocol's messages meet, and routes are to stay out of it.
            let message = Envelope::parse(datagram.payload).filter(|_| datagram.port != PAXOS_PORT);
            if let Some(Message::Hello { .. } | Message::Links { .. }) =
                message.map(|it| it.message)
            {
                return false;
            }
            let name = |ip| names[NodeId::from_ip(ip).unwrap_or(next).index()];
            let paxos = layout.parse(datagram.payload).filter(|_| datagram.port == PAXOS_PORT);
            let mut hop = Hop {
                from: name(datagram.source),
                to: name(datagram.destination),
                frame: frame.to_vec(),
                fate: Fate::Pass,
                link: [sender, next],
                paxos: paxos.map(|(header, value)| (header, value.to_vec())),
            };
            let tap = &mut *tap.borrow_mut();
            let fate = (tap.rule)(&hop);
            hop.fate = fate;
            tap.held.extend((fate == Fate::Hold).then(|| hop.clone()));
            tap.seen.push(hop);
            fate != Fate::Pass
        }));
        story
    }

    /// Decides the fate of frames from now on, in place of any earlier rule.
    pub(super) fn rule(&mut self, rule: impl Fn(&Hop) -> Fate + 'static) {
        self.tap.borrow_mut().rule = Box::new(rule);
    }

    pub(super) fn lose(&mut self, lost: impl Fn(&Hop) -> bool + 'static) {
        self.rule(move |hop| if lost(hop) { Fate::Lose } else { Fate::Pass });
    }

    pub(super) fn lose_nothing(&mut self) {
        self.lose(|_| false);
    }

    /// Lets the held frames arrive.
    #[track_caller]
    pub(super) fn release(&mut self) {
        let held = std::mem::take(&mut self.tap.borrow_mut().held);
        assert!(!held.is_empty(), "no frame was held");
        for Hop { link: [sender, next], frame, .. } in held {
            let port = self.sim.topology.port(next, sender).unwrap();
            self.sim.run(next, Some((Port(port as u16), &frame)));
        }
    }

    /// The frames sent so far that fit, whatever their fate.
    pub(super) fn seen(&self, fits: impl Fn(&Hop) -> bool) -> Vec<Hop> {
        self.tap.borrow().seen.iter().filter(|hop| fits(hop)).cloned().collect()
    }

    /// Who sent them, in the order of their names.
    pub(super) fn senders(&self, fits: impl Fn(&Hop) -> bool) -> Vec<&'static str> {
        let names: BTreeSet<&str> = self.seen(fits).iter().map(|hop| hop.from).collect();
        names.into_iter().collect()
    }

    pub(super) fn voters(&self, request: &str) -> Vec<&'static str> {
        self.senders(|hop| hop.is(Kind::Vote) && hop.request() == Some(request))
    }

    pub(super) fn sleep(&mut self, millis: u64) {
        self.sim.sleep(Duration::from_millis(millis));
    }

    /// Runs a command line, and returns what it printed.
    pub(super) fn attempt(&mut self, line: &str) -> Result<String> {
        let entry = StepEntry { line: line.into(), ..StepEntry::default() };
        let step = Step::read(entry, &self.sim.topology, Path::new(""), reading(true))?;
        let mut printed = Vec::new();
        let out = &mut Output { to: &mut printed, json: false, progress: false };
        step.op().unwrap().run(&mut self.sim, out)?;
        Ok(String::from_utf8(printed).unwrap().trim_end().into())
    }

    /// Sets a load going, and does not wait for it.
    pub(super) fn start(&mut self, line: &str) {
        let entry = StepEntry { line: line.into(), ..StepEntry::default() };
        let step = Step::read(entry, &self.sim.topology, Path::new(""), reading(true)).unwrap();
        drop(step.op().unwrap().begin(&mut self.sim).unwrap());
    }

    /// Runs command lines that must succeed, and returns what the last one printed.
    #[track_caller]
    pub(super) fn run(&mut self, lines: &str) -> String {
        let mut printed = String::new();
        for line in lines.split("; ") {
            match self.attempt(line) {
                Ok(text) => printed = text,
                Err(error) => panic!("`{line}` failed: {error}"),
            }
        }
        printed
    }

    /// Runs a command line that must get no decision, and returns why it got none.
    #[track_caller]
    pub(super) fn undecided(&mut self, line: &str) -> String {
        let error = self.attempt(line).expect_err(line);
        assert!(error.exit == Exit::NoDecision, "`{line}` failed otherwise: {error}");
        error.message
    }

    pub(super) fn node(&mut self, name: &str) -> NodeStatus {
        self.sim.status().unwrap().nodes.into_iter().find(|node| node.name == name).unwrap()
    }

    pub(super) fn counter(&mut self, name: &str, counter: &str) -> u64 {
        self.node(name).counters[counter]
    }

    pub(super) fn applied(&mut self, learner: &str) -> u64 {
        self.node(learner).applied.unwrap().0
    }

    /// The term that `coordinator` leads, if it is the leader.
    pub(super) fn term_of(&mut self, coordinator: &str) -> Option<u32> {
        let status = self.sim.status().unwrap();
        status.term.filter(|_| status.leader.as_deref() == Some(coordinator)).map(|term| term.0)
    }

    /// The request that ran in each instance of the first learner's log.
    pub(super) fn log(&mut self) -> BTreeMap<u64, String> {
        self.log_of(L1)
    }

    pub(super) fn log_of(&mut self, learner: &str) -> BTreeMap<u64, String> {
        let (records, mut log) = (self.sim.records().unwrap(), BTreeMap::new());
        let own = records.logs.iter().find(|log| log.name == format!("{learner}.log")).unwrap();
        own.lines(0, |line, _| {
            let Line::Entry(entry) = line else { return Ok(()) };
            let requests = Batch::parse(entry.value).filter(|_| entry.ran).map(|it| it.requests);
            for request in requests.into_iter().flatten() {
                log.insert(entry.instance.0, String::from_utf8_lossy(request).into());
            }
            Ok(())
        })
        .unwrap();
        log
    }

    pub(super) fn verdict(&mut self) -> Verdict {
        check(&self.sim.records().unwrap(), &ProgressBar::hidden()).unwrap()
    }

    /// Mends the links, and demands that the running nodes settle and that the check holds.
    #[track_caller]
    pub(super) fn ends_well(&mut self) {
        self.lose_nothing();
        self.run("heal; submit last; wait");
        let verdict = self.verdict();
        assert!(verdict.ok, "{verdict}");
    }
}
