//! The chain of frames that one request waits for, found by following its answer back.

use std::iter;
use std::time::Duration;

use paxlab_wire::internal::{Datagram, Time};

use crate::backend::frame::Frame;
use crate::backend::{Backend, receive};
use crate::base::message::classify;
use crate::sim::Sim;
use crate::topology::Topology;

#[derive(Clone, Copy)]
pub(super) struct CriticalPath {
    /// A message counts once, however many switches pass it on.
    pub(super) messages: usize,
    pub(super) links: usize,
}

/// Nothing for a lab that the simulator cannot run, or that gives no answer there.
pub(super) fn of_one_request(topology: &Topology) -> Option<CriticalPath> {
    Sim::supports(topology).ok()?;
    // With its latencies and without its impairments, so that no retry is in the chain.
    let mut topology = topology.clone();
    let directions = topology.links.iter_mut().flat_map(|link| &mut link.directions);
    directions.for_each(|direction| direction.impairment = Default::default());
    let mut sim = Sim::new(&topology, &Default::default(), 0).ok()?;
    sim.sleep(topology.params.round_trip);
    let (frames, proposer) = (sim.collect(|_| true), *topology.members.proposers.first()?);
    let patience = Duration::from_secs(1) + topology.params.round_trip * 4;
    let (answer, until) = (sim.submit(proposer, Vec::new(), patience), sim.now() + patience);
    receive(&mut sim, &answer, until)?.ok()?;
    // A simulated node takes no time, so a frame leaves when its cause arrives.
    let frames = frames.borrow();
    let arrival = |node, at| frames.iter().find(|frame| frame.hop[1] == node && frame.at == at);
    let last = arrival(proposer, sim.now().since(Time(0)));
    let chain = Vec::from_iter(iter::successors(last, |it| arrival(it.hop[0], it.sent)));
    let message = |frame: &&Frame| {
        let datagram = Datagram::parse(&frame.bytes)?;
        Some((datagram.source, classify(&topology.params, &datagram)?.0))
    };
    let messages = chain.chunk_by(|a, b| message(a) == message(b)).count();
    Some(CriticalPath { messages, links: chain.len() })
}
