//! A running lab, and its verbs.

use std::time::Duration;

use indicatif::ProgressBar;

use super::error::public;
use super::{Error, Result, Verdict};
use crate::backend::Backend;
use crate::base::error::bad_input;
use crate::base::input::scalar::{Percent, Span};
use crate::fault::{Fault, LinkChange, NodeFault, Wipe};
use crate::ops::load::{Demand, Length, Load};
use crate::ops::submit::Sending;
use crate::ops::wait::Wait;
use crate::ops::{self, submit::Response};
use crate::real::launch::Launched;
use crate::sim::Sim;
use crate::topology;

/// What [`Lab::impair`] makes a link do to its frames. The default does nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[must_use]
pub struct Impairment(topology::Impairment);

impl Impairment {
    /// Loses this percentage of the frames.
    pub fn loss(self, percent: f64) -> Impairment {
        Impairment(topology::Impairment { loss: Some(Percent(percent)), ..self.0 })
    }

    /// Sends this percentage of the frames twice.
    pub fn duplicate(self, percent: f64) -> Impairment {
        Impairment(topology::Impairment { duplicate: Some(Percent(percent)), ..self.0 })
    }

    /// Holds this percentage of the frames back, so that later ones overtake them.
    pub fn reorder(self, percent: f64) -> Impairment {
        Impairment(topology::Impairment { reorder: Some(Percent(percent)), ..self.0 })
    }

    /// Delays each frame.
    pub fn delay(self, delay: Duration) -> Impairment {
        Impairment(topology::Impairment { delay: Some(Span(delay)), ..self.0 })
    }

    /// Varies the delay by up to this much, either way.
    pub fn jitter(self, jitter: Duration) -> Impairment {
        Impairment(topology::Impairment { jitter: Some(Span(jitter)), ..self.0 })
    }
}

enum Running {
    Simulated(Box<Sim>),
    Real(Box<Launched>),
}

/// A lab that can decide, real or simulated. A [`Builder`](super::Builder) starts one.
///
/// Nodes go by their names in the topology, and in a fault `"leader"` is whoever leads. A fault
/// that cannot be applied, such as killing a dead node, is an error.
pub struct Lab {
    running: Running,
    sending: Sending,
}

impl Lab {
    pub(super) fn simulated(sim: Sim) -> Lab {
        Lab { running: Running::Simulated(Box::new(sim)), sending: Sending::default() }
    }

    pub(super) fn real(launched: Launched) -> Lab {
        Lab { running: Running::Real(Box::new(launched)), sending: Sending::default() }
    }

    fn backend(&mut self) -> &mut dyn Backend {
        match &mut self.running {
            Running::Simulated(sim) => &mut **sim,
            Running::Real(launched) => &mut launched.lab,
        }
    }

    /// Sets how long a request may take from now on, up to 30 days. At first it is 5 seconds.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.sending.timeout = timeout.min(Span::LONGEST);
    }

    /// Submits a request through the first proposer that is running, and waits for its response.
    pub fn submit(&mut self, request: impl AsRef<[u8]>) -> Result<Response> {
        self.send(self.sending.clone(), request.as_ref())
    }

    /// Submits a request through this proposer, and waits for its response.
    pub fn submit_via(&mut self, proposer: &str, request: impl AsRef<[u8]>) -> Result<Response> {
        self.send(Sending { via: Some(proposer.into()), ..self.sending }, request.as_ref())
    }

    fn send(&mut self, sending: Sending, request: &[u8]) -> Result<Response> {
        let lab = self.backend();
        sending.send(lab, request.into()).and_then(|pending| pending.finish(lab)).map_err(public)
    }

    /// Submits `count` requests of the workload, many at a time. All must be answered.
    pub fn load(&mut self, count: u64) -> Result {
        let sending = self.sending.clone();
        let load = Load { demand: Demand::All, sending, ..Load::new(Length::Count(count)) };
        let running = load.begin(self.backend()).map_err(public)?;
        running.finish(self.backend(), &ProgressBar::hidden(), &mut |_| ()).1.map_err(public)
    }

    /// Lets time pass: virtual time, in the simulator.
    pub fn sleep(&mut self, span: Duration) {
        self.backend().sleep(span);
    }

    /// Waits until a majority answers a leader, running acceptors vote, and running learners have
    /// caught up, for twice as long as a request may take. Returns the leader's name.
    pub fn wait(&mut self) -> Result<String> {
        let wait = Wait { leader: None, timeout: self.sending.timeout * 2 };
        Ok(wait.run(self.backend()).map_err(public)?.leader)
    }

    fn apply(&mut self, fault: Fault<String>) -> Result {
        ops::apply(self.backend(), &fault).map(drop).map_err(public)
    }

    /// Ends a node at once. Its links, registers and log stay.
    pub fn kill(&mut self, node: &str) -> Result {
        self.apply(Fault::Nodes(NodeFault::Kill, vec![node.into()]))
    }

    /// Starts a node again, killing it first if it is alive.
    pub fn restart(&mut self, node: &str) -> Result {
        self.apply(Fault::Nodes(NodeFault::Restart(Wipe::No), vec![node.into()]))
    }

    /// Restarts a node without its registers or log.
    pub fn wipe(&mut self, node: &str) -> Result {
        self.apply(Fault::Nodes(NodeFault::Restart(Wipe::Yes), vec![node.into()]))
    }

    /// Ends these nodes at once, and loses their registers and whatever they had not synced.
    pub fn power_cut(&mut self, nodes: &[&str]) -> Result {
        self.apply(Fault::Nodes(
            NodeFault::PowerCut,
            nodes.iter().map(ToString::to_string).collect(),
        ))
    }

    /// Starts the lab again from its logs, after a majority of acceptors lost their registers. It
    /// is an error if that could lose an acknowledged request.
    pub fn recover(&mut self) -> Result {
        self.apply(Fault::Recover { if_needed: false })
    }

    /// Freezes a node.
    pub fn pause(&mut self, node: &str) -> Result {
        self.apply(Fault::Nodes(NodeFault::Pause, vec![node.into()]))
    }

    /// Thaws a paused node.
    pub fn resume(&mut self, node: &str) -> Result {
        self.apply(Fault::Nodes(NodeFault::Resume, vec![node.into()]))
    }

    fn link(&mut self, a: &str, b: &str, change: LinkChange) -> Result {
        self.apply(Fault::Link { from: Some(a.into()), to: Some(b.into()), one_way: false, change })
    }

    /// Cuts the link between two neighbours.
    pub fn cut(&mut self, a: &str, b: &str) -> Result {
        self.link(a, b, LinkChange::Down)
    }

    /// Replaces the impairments of the link between two neighbours, in both directions.
    pub fn impair(&mut self, a: &str, b: &str, impairment: Impairment) -> Result {
        impairment.0.check().map_err(|why| public(bad_input(why)))?;
        self.link(a, b, LinkChange::Impair(impairment.0))
    }

    /// Cuts these nodes off from all others, in place of any earlier partition.
    pub fn partition(&mut self, group: &[&str]) -> Result {
        self.apply(Fault::Partition(vec![group.iter().map(ToString::to_string).collect()]))
    }

    /// Removes every cut, impairment and partition.
    pub fn heal(&mut self) -> Result {
        self.apply(Fault::Heal { keep_declared: false })
    }

    /// Checks all that the lab has done so far. A violation is an error, with the
    /// [verdict](Error::verdict) in it.
    pub fn check(&mut self) -> Result<Verdict> {
        let verdict =
            ops::records::check(self.backend(), &ProgressBar::hidden()).map_err(public)?;
        match verdict.result() {
            Ok(()) => Ok(Verdict(verdict)),
            Err(error) => Err(Error::new(error, Some(verdict), None)),
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        // If this fails, the lab still ends when its lifeline closes.
        if let Running::Real(launched) = &self.running {
            let _ = launched.lab.down();
        }
    }
}
