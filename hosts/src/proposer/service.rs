//! A proposer with its callers and workloads, as one machine.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::{Config, Machine, Outbox, Port, Status, Time};

use super::flight::{Ended, Ticket};
use super::recorder::Recorder;
use super::workload::{Generator, Load, LoadSpec, LoadStats};
use super::{Core, Response};
use crate::error::SubmitError;
use crate::records::medium::Folder;

type Callback<T> = Box<dyn FnOnce(T) + Send>;

/// A proposer's protocol logic.
pub struct Service {
    core: Core,
    rng: Rng,
    next_id: u64,
    generator: Option<Generator>,
    callers: BTreeMap<u64, Callback<Result<Response, SubmitError>>>,
    loads: BTreeMap<u32, (Load, Callback<LoadStats>)>,
}

impl Service {
    /// A proposer that records into `folder`. `seed` is new for each start.
    pub fn new(
        config: &Config,
        folder: Arc<dyn Folder>,
        now: Time,
        seed: u64,
    ) -> io::Result<Service> {
        let mut rng = Rng::with_seed(seed);
        let core = Core::new(config, Recorder::create(folder, config)?, now, rng.u64(..));
        Ok(Service {
            core,
            rng,
            next_id: 0,
            generator: None,
            callers: BTreeMap::new(),
            loads: BTreeMap::new(),
        })
    }

    /// Has every load take its requests from `generator`, if there is one.
    pub fn generating(self, generator: Option<Generator>) -> Service {
        Service { generator, ..self }
    }

    /// Keeps so few batches under way that all their votes fit a learner's buffer of `frames`.
    pub fn fit_buffers(&mut self, frames: usize) {
        let members = &self.core.config.members;
        self.core.pace.limit(frames / (usize::from(members.acceptors) * members.proposers.len()));
    }

    /// Submits a request, and calls `done` when it ends.
    pub fn submit(
        &mut self,
        now: Time,
        payload: &[u8],
        timeout: Duration,
        done: Callback<Result<Response, SubmitError>>,
    ) {
        if let Err(error) = self.core.admit(payload.len()) {
            return done(Err(error));
        }
        self.next_id += 1;
        self.callers.insert(self.next_id, done);
        self.core.submit(now, payload, now + timeout, Ticket::Caller(self.next_id), true);
    }

    /// Starts a load, and calls `done` when it ends. Returns its id.
    pub fn start_load(&mut self, now: Time, spec: LoadSpec, done: Callback<LoadStats>) -> u32 {
        self.next_id += 1;
        match self.core.admit(spec.longest()) {
            Ok(()) => drop(self.loads.insert(
                self.next_id as u32,
                (Load::new(spec, self.generator.clone(), now, self.rng.u64(..)), done),
            )),
            Err(error) => {
                done(LoadStats { error: Some(error), finished: true, ..LoadStats::default() })
            }
        }
        self.next_id as u32
    }

    /// How a running load has gone so far.
    pub fn load_stats(&self, id: u32) -> Option<LoadStats> {
        self.loads.get(&id).map(|(load, _)| load.stats())
    }

    /// Has a load submit no more.
    pub fn stop_load(&mut self, id: u32) {
        if let Some((load, _)) = self.loads.get_mut(&id) {
            load.stop();
        }
    }
}

impl Machine for Service {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        self.core.handle_frame(now, port, frame, out);
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        let routing = self.core.endpoint.router.poll(now, out);
        self.core.expire(now);
        let mut answers = Vec::new();
        for Ended { ticket, count, response } in self.core.ended.drain(..) {
            *if response.is_some() {
                &mut self.core.acknowledged
            } else {
                &mut self.core.unknown
            } += count;
            match ticket {
                Ticket::Caller(id) => {
                    answers.extend(self.callers.remove(&id).map(|done| (done, response)))
                }
                Ticket::Load(id, intended) => {
                    if let Some((load, _)) = self.loads.get_mut(&id) {
                        load.end(now, intended, count, response.is_some());
                    }
                }
            }
        }
        let loads =
            self.loads.iter_mut().map(|(id, (load, _))| load.issue(now, *id, &mut self.core));
        let deadline = loads.min().unwrap_or(Time::NEVER).min(self.core.transmit(now, out));
        // Only now is the history written, so only now may anyone be told.
        let unrecorded = self.core.history_error.clone().map(SubmitError::Unrecorded);
        for (done, response) in answers {
            done(unrecorded.clone().map_or(response.ok_or(SubmitError::Timeout), Err));
        }
        for (_, (load, done)) in self.loads.extract_if(.., |_, (load, _)| load.is_finished()) {
            let stats = load.stats();
            done(LoadStats { error: unrecorded.clone().or(stats.error), ..stats });
        }
        deadline.min(routing)
    }

    fn status(&self) -> Status {
        self.core.status()
    }
}
