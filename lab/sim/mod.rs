//! The simulator: the same machines on the same plan, exchanging the same bytes in virtual time.
//! One seed fixes a whole run.

pub(crate) mod application;
mod backend;
mod faults;
mod loads;
mod node;
pub(crate) mod oracle;
mod queue;
mod records;
#[cfg(test)]
mod tests;
pub(crate) mod watch;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use fastrand::Rng;
use paxlab_hosts::internal::MemoryFolder;
use paxlab_wire::internal::{NodeId, Outbox, Port, Protocol, Time};

use crate::backend::Backend;
use crate::backend::frame::{Frame, Lost};
use crate::base::error::{Result, bad_input};
use crate::fault::{LinkFaults, State};
use crate::record::check::keeper::Keeper;
use crate::record::events::{self, Kind};
use crate::topology::plan;
use crate::topology::{Topology, Transmitter};
use application::Application;
use loads::Load;
use node::SimNode;
use oracle::Oracle;
use queue::Queue;
use watch::Watchers;

/// A link carries one frame in this time, which makes queues, and so packing, happen.
const FRAME_TIME: Duration = Duration::from_micros(30);
const QUEUE_TIME: Duration = Duration::from_millis(30);
const BACKLOG_FRAMES: usize = 512;

enum Event {
    /// With the port at which it arrives.
    Frame(Frame, Port),
    Alarm(NodeId),
    ReportLoads,
    TendRecords,
    /// Sets the flag if the task is still under way.
    Deadline(Weak<()>, Arc<AtomicBool>),
}

/// One direction of a link.
struct Wire {
    to: (NodeId, Port),
    /// Drawn from the seed, and on top of what the topology declares.
    latency: Duration,
    transmitter: Transmitter,
    free_at: Time,
}

/// The requests and loads that one step began.
pub(crate) struct Task {
    held: Weak<()>,
    late: Arc<AtomicBool>,
}

impl Task {
    pub(crate) fn has_ended(&self) -> bool {
        self.held.strong_count() == 0
    }

    /// Whether any outlasted its limit.
    pub(crate) fn is_late(&self) -> bool {
        self.late.load(Relaxed)
    }
}

/// Lets a test pick frames to lose: the sender, the next node, and the frame.
type Filter = Box<dyn FnMut(NodeId, NodeId, &[u8]) -> bool>;

pub(crate) struct Sim {
    topology: Topology,
    application: Application,
    /// The first panic of the application's state machine.
    panic: Arc<OnceLock<String>>,
    rng: Rng,
    now: Time,
    queue: Queue<Event>,
    /// The buffers of frames that have arrived, for the next ones.
    spare: Vec<Vec<u8>>,
    frames_sent: u64,
    watchers: Watchers,
    /// These two are by id; the wires also by port.
    nodes: Vec<SimNode>,
    wires: Vec<Vec<Wire>>,
    faults: LinkFaults,
    loses: Option<Filter>,
    loads: Vec<Load>,
    /// Each request and load that begins holds on to this until it ends.
    task: Arc<()>,
    oracle: Oracle,
    /// The histories and the checkpoint, which no fault touches.
    witness: Arc<MemoryFolder>,
    keeper: Option<Keeper>,
    events: Vec<events::Event>,
    out: Outbox,
}

impl Sim {
    /// Refuses a topology that only a real lab can run.
    pub(crate) fn supports(topology: &Topology) -> Result {
        match topology.nodes.iter().find(|node| node.program.is_some()) {
            Some(node) => Err(bad_input(format_args!(
                "{} runs a command, which the simulator cannot; leave out --sim",
                node.name
            ))),
            None => Ok(()),
        }
    }

    /// A lab that has elected its first leader.
    pub(crate) fn new(topology: &Topology, application: &Application, seed: u64) -> Result<Sim> {
        let (panic, mut topology) = (Arc::default(), topology.clone());
        // The check could not save its copy of such a machine, so nothing can be freed.
        if application.machine.as_ref().is_some_and(|make| make().save().is_none()) {
            if topology.params.protocol == Protocol::Speculative {
                return Err(bad_input(
                    "protocol speculative rolls back to a snapshot; give the state machine `save` and `restore`",
                ));
            }
            (topology.params.records.keep, topology.params.records.checked) = (None, false);
        }
        let topology = &topology;
        let mut rng = Rng::with_seed(seed);
        let channels: BTreeMap<_, _> =
            topology.directions().map(|(ends, it)| (ends, it.channel)).collect();
        let mut wire = |from: NodeId, to: NodeId| Wire {
            to: (to, Port(topology.port(to, from).unwrap_or(0) as u16)),
            latency: Duration::from_nanos(rng.u64(5_000..100_000)),
            transmitter: channels[&[from, to]].transmitter(topology.params.mtu),
            free_at: Time(0),
        };
        let wires = topology
            .nodes
            .iter()
            .map(|node| node.peers.iter().map(|peer| wire(node.id, *peer)).collect())
            .collect();
        let mut sim = Sim {
            topology: topology.clone(),
            application: application.guarded(&panic),
            panic,
            rng,
            now: Time(0),
            queue: Queue::new(),
            spare: Vec::new(),
            frames_sent: 0,
            watchers: Watchers::default(),
            nodes: (plan::configs(topology).into_iter().zip(&topology.nodes))
                .map(|(config, node)| {
                    SimNode::new(config, node.p4.as_ref().and_then(|it| it.image.clone()))
                })
                .collect(),
            wires,
            faults: LinkFaults::default(),
            loses: None,
            loads: Vec::new(),
            task: Arc::default(),
            oracle: Oracle::default(),
            witness: Arc::default(),
            keeper: Keeper::new(topology.params.records, &topology.members),
            events: Vec::new(),
            out: Outbox::default(),
        };
        topology.nodes.iter().try_for_each(|node| sim.start(node.id))?;
        sim.tend_records();
        // The first election takes two round trips.
        sim.sleep(Duration::from_millis(10));
        let patience = sim.now + topology.params.round_trip * 4;
        while sim.now < patience && sim.status()?.leader.is_none() {
            sim.sleep(topology.params.round_trip / 8 + Duration::from_millis(1));
        }
        sim.faults = LinkFaults::initial(topology);
        sim.events.push(events::Event::new(sim.now, Kind::Up, "up"));
        Ok(sim)
    }

    /// Calls `begin`, and keeps track of what that sets going.
    pub(crate) fn track<T>(
        &mut self,
        limit: Option<Duration>,
        begin: impl FnOnce(&mut Sim) -> T,
    ) -> (T, Task) {
        let outer = std::mem::take(&mut self.task);
        let task = Task { held: Arc::downgrade(&self.task), late: Arc::default() };
        if let Some(limit) = limit {
            self.schedule(self.now + limit, Event::Deadline(task.held.clone(), task.late.clone()));
        }
        let begun = begin(self);
        self.task = outer;
        (begun, task)
    }

    fn start(&mut self, id: NodeId) -> Result {
        self.nodes[id.index()].start(
            &self.application,
            self.witness.clone(),
            self.now,
            self.rng.u64(..),
        )?;
        self.resume_loads(id);
        self.run(id, None);
        Ok(())
    }

    fn schedule(&mut self, at: Time, event: Event) {
        self.queue.push(at, event);
    }

    /// Runs the next event, unless it is later than `until`.
    fn advance(&mut self, until: Time) -> bool {
        self.pace_before(until);
        let Some((at, event)) = (!self.watchers.halted).then(|| self.queue.pop(until)).flatten()
        else {
            self.now = self.now.max(until);
            return false;
        };
        self.now = at;
        match event {
            Event::Frame(frame, port) => self.deliver(frame, port),
            Event::Alarm(id) if self.nodes[id.index()].alarm == at => {
                self.nodes[id.index()].alarm = Time::NEVER;
                self.run(id, None);
            }
            Event::Alarm(_) => {}
            Event::ReportLoads => self.report_loads(),
            Event::TendRecords => self.tend_records(),
            Event::Deadline(task, late) => {
                self.drop_finished_loads();
                late.store(task.strong_count() > 0, Relaxed);
            }
        }
        true
    }

    fn deliver(&mut self, mut frame: Frame, port: Port) {
        let id = frame.hop[1];
        let SimNode { state, backlog, .. } = &mut self.nodes[id.index()];
        let is_kept = *state == State::Paused && backlog.len() < BACKLOG_FRAMES;
        frame.lost = (*state != State::Running && !is_kept).then_some(Lost::Unread);
        self.watchers.tell(&frame);
        if is_kept {
            backlog.push((port, frame.bytes));
        } else if frame.lost.is_none() {
            self.run(id, Some((port, &frame.bytes)));
            self.spare.push(frame.bytes);
        }
    }

    /// One turn of a node's loop, with a frame or without.
    fn run(&mut self, id: NodeId, frame: Option<(Port, &[u8])>) {
        let (mut out, mut deadline) = (std::mem::take(&mut self.out), Time::NEVER);
        for part in 0..SimNode::PARTS {
            let node = &mut self.nodes[id.index()];
            let running = node.state == State::Running;
            let Some(machine) = node.machine(part).filter(|_| running) else { continue };
            if let Some((port, frame)) = frame {
                machine.handle_frame(self.now, port, frame, &mut out);
            }
            // A nanosecond on, so that what a reply sets off begins after that reply.
            deadline = deadline.min(machine.poll(Time(self.now.0 + 1), &mut out));
            if !out.news.is_empty() {
                node.output
                    .extend(out.news.drain(..).map(|line| format!("{} {line}\n", self.now.0)));
            }
            if self.topology.members.is_acceptor(id) {
                self.oracle.watch(&self.topology, self.now, id, &out, frame.map(|it| it.1));
            }
            out.frames().for_each(|(port, frame)| self.transmit(id, port, frame));
            out.clear();
        }
        self.out = out;
        let deadline = deadline.max(self.now + Duration::from_micros(1));
        if deadline < self.nodes[id.index()].alarm {
            self.nodes[id.index()].alarm = deadline;
            self.schedule(deadline, Event::Alarm(id));
        }
    }

    fn transmit(&mut self, from: NodeId, out: Port, bytes: &[u8]) {
        assert!(bytes.len() <= 18 + self.topology.params.mtu, "a frame exceeds the MTU");
        let wire = &mut self.wires[from.index()][out.index()];
        let (to, port) = wire.to;
        if self.loses.as_mut().is_some_and(|loses| loses(from, to, bytes)) {
            return;
        }
        let free_at = wire.free_at.max(self.now) + FRAME_TIME;
        let (hop, arrival) = ([from, to], free_at + wire.latency);
        if wire.free_at.since(self.now) > QUEUE_TIME {
            return self.launch(hop, port, bytes, arrival, Some(Lost::Queue));
        }
        wire.free_at = free_at;
        let fate = self.faults.fate(hop, &self.topology.params, bytes, &mut self.rng);
        if fate == [None, None] {
            self.launch(hop, port, bytes, arrival, Some(Lost::Fault));
        }
        for delay in fate.into_iter().flatten() {
            match self.wires[from.index()][out.index()].transmitter.send(self.now, bytes.len()) {
                Some(transit) => self.launch(hop, port, bytes, arrival + transit + delay, None),
                None => self.launch(hop, port, bytes, arrival, Some(Lost::Queue)),
            }
        }
    }

    fn launch(&mut self, hop: [NodeId; 2], port: Port, bytes: &[u8], at: Time, lost: Option<Lost>) {
        self.frames_sent += 1;
        let (sent, number) = (self.now.since(Time(0)), self.frames_sent);
        let mut buffer = self.spare.pop().unwrap_or_default();
        bytes.clone_into(&mut buffer);
        let frame = Frame { at: at.since(Time(0)), sent, hop, bytes: buffer, number, lost };
        match lost {
            None => return self.schedule(at, Event::Frame(frame, port)),
            Some(Lost::Queue) => self.faults.overflow(hop),
            Some(_) => {}
        }
        self.watchers.tell(&frame);
    }
}
