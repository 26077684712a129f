//! The seam between protocol logic and whatever drives it: a process or the simulator.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::frame::{self, Target};
use crate::ids::{Instance, NodeId, Port, Term};
use crate::time::Time;

/// A state machine that takes frames and the time, and gives frames and a deadline.
pub trait Machine {
    /// Takes one frame. Any bytes are allowed.
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox);

    /// Runs after each burst of frames and at each deadline. Returns the next deadline.
    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time;

    /// What `paxlab status` shows.
    fn status(&self) -> Status;
}

impl Machine for Box<dyn Machine> {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        (**self).handle_frame(now, port, frame, out);
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        (**self).poll(now, out)
    }

    fn status(&self) -> Status {
        (**self).status()
    }
}

/// A node's account of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// Events by name. Those of drops start with `drop_`.
    pub counters: BTreeMap<String, u64>,
    /// The term that a coordinator leads.
    pub leading: Option<Term>,
    /// Whether an acceptor has joined.
    pub voting: Option<bool>,
    /// How far a learner's log reaches.
    pub applied: Option<Instance>,
    /// Why the node cannot go on, if it cannot.
    pub note: Option<String>,
}

impl Status {
    /// A status with these counters.
    pub fn counting<'a>(counters: impl IntoIterator<Item = (&'a str, u64)>) -> Status {
        let counters = counters.into_iter().map(|(name, count)| (name.to_owned(), count)).collect();
        Status { counters, ..Status::default() }
    }

    /// That of a node which runs two machines.
    pub fn and(mut self, other: Status) -> Status {
        for (name, count) in other.counters {
            *self.counters.entry(name).or_default() += count;
        }
        Status {
            counters: self.counters,
            leading: self.leading.or(other.leading),
            voting: self.voting.or(other.voting),
            applied: self.applied.or(other.applied),
            note: self.note.or(other.note),
        }
    }
}

/// Frames to send. The copies of a multicast share their bytes.
#[derive(Debug, Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    frames: Vec<(Port, Range<usize>)>,
    looped: Vec<Range<usize>>,
    /// Lines for the node's output, about events that a person would want to know of.
    pub news: Vec<String>,
}

impl Outbox {
    /// Queues `frame` on each of `ports`, as `edit` leaves it.
    pub fn copy(&mut self, ports: &[Port], frame: &[u8], edit: impl FnOnce(&mut [u8])) {
        if !ports.is_empty() {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(frame);
            edit(&mut self.bytes[start..]);
            self.queue(ports, start);
        }
    }

    /// Queues `frame` behind `head`.
    pub fn prefixed(&mut self, port: Port, head: &[u8], frame: &[u8]) {
        let start = self.bytes.len();
        [head, frame].iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.queue(&[port], start);
    }

    /// Queues a UDP frame whose payload `fill` appends. `udp` is the source and destination port.
    pub fn udp(
        &mut self,
        ports: &[Port],
        source: NodeId,
        target: Target,
        udp: (u16, u16),
        fill: impl FnOnce(&mut Vec<u8>),
    ) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&frame::blank_headers(udp.0, udp.1));
        fill(&mut self.bytes);
        frame::rewrite(&mut self.bytes[start..], source, target);
        self.queue(ports, start);
    }

    fn queue(&mut self, ports: &[Port], start: usize) {
        self.frames.extend(ports.iter().map(|port| (*port, start..self.bytes.len())));
    }

    /// The queued frames, in order.
    pub fn frames(&self) -> impl Iterator<Item = (Port, &[u8])> {
        self.frames.iter().map(|(port, range)| (*port, &self.bytes[range.clone()]))
    }

    /// Moves the frames and the news of `other` here.
    pub fn append(&mut self, other: &mut Outbox) {
        other.frames().for_each(|(port, frame)| self.prefixed(port, &[], frame));
        self.news.append(&mut other.news);
        other.clear();
    }

    /// Removes and returns the first frame on `port`, which leads back into the node.
    pub fn take(&mut self, port: Port) -> Option<Vec<u8>> {
        let at = self.frames.iter().position(|(queued, _)| *queued == port)?;
        let range = self.frames.remove(at).1;
        self.looped.push(range.clone());
        Some(self.bytes[range].to_vec())
    }

    /// Notes a frame that a switch has delivered to itself by other means.
    pub fn note_looped(&mut self, frame: &[u8]) {
        self.looped.push(self.bytes.len()..self.bytes.len() + frame.len());
        self.bytes.extend_from_slice(frame);
    }

    /// The frames that [`Outbox::take`] removed, for an observer that must miss no vote.
    pub fn looped(&self) -> impl Iterator<Item = &[u8]> {
        self.looped.iter().map(|range| &self.bytes[range.clone()])
    }

    /// Whether nothing is queued.
    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    /// Forgets every frame, and keeps the memory.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.frames.clear();
        self.looped.clear();
    }
}
