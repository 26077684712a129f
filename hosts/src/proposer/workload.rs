//! Generated requests, and what became of them.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use hdrhistogram::Histogram;
use paxlab_wire::internal::Time;
use serde::{Deserialize, Serialize};

use super::Core;
use super::flight::Ticket;
use crate::app::KvOp;
use crate::error::SubmitError;

const KEYS: usize = 16;

/// Makes a request from a random number, in place of a built-in [`Workload`].
pub type Generator = Arc<dyn Fn(u64) -> Vec<u8> + Send + Sync>;

/// The kind of requests.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Workload {
    /// Distinct printable values.
    Values,
    /// Puts, gets and compare-and-swaps on a few keys.
    Kv,
}

/// One proposer's share of a load.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoadSpec {
    /// The kind of requests.
    pub workload: Workload,
    /// How many to submit at most.
    pub count: u64,
    /// For how long to submit at most.
    pub duration: Duration,
    /// How many may wait at once.
    pub concurrency: u64,
    /// The size of each value.
    pub size: usize,
    /// Requests a second, if paced.
    pub rate: Option<f64>,
    /// How long each may take.
    pub timeout: Duration,
    /// Whether requests may share an instance.
    pub pack: bool,
    /// Whether to stop once a whole timeout passes with no acknowledgement.
    pub give_up: bool,
}

impl LoadSpec {
    /// The size of the longest request that the load will make.
    pub fn longest(&self) -> usize {
        match self.workload {
            Workload::Values => self.size,
            Workload::Kv => self
                .size
                .saturating_mul(2)
                .saturating_add(KvOp::Cas("key00", "", "").encode().len()),
        }
    }
}

/// How a load has gone so far.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LoadStats {
    /// Requests submitted.
    pub submitted: u64,
    /// Requests answered.
    pub acknowledged: u64,
    /// Requests that timed out.
    pub unknown: u64,
    /// The time from the start to the last request's end.
    pub elapsed: Duration,
    /// The longest time with requests waiting and none answered.
    pub longest_stall: Duration,
    /// Latencies in nanoseconds, each with its count.
    pub latencies: Vec<(u64, u64)>,
    /// Why it stopped early.
    pub error: Option<SubmitError>,
    /// Whether it is over.
    pub finished: bool,
}

pub(super) struct Load {
    spec: LoadSpec,
    generator: Option<Generator>,
    stats: LoadStats,
    started: Time,
    /// The last acknowledgement, or the end of the last idle spell.
    progressed: Time,
    /// Whether the last request to end timed out.
    stalled: bool,
    stopping: bool,
    latencies: Histogram<u64>,
    rng: Rng,
    value: Vec<u8>,
    /// What this load last wrote to each key, which gives a compare-and-swap a chance.
    written: [String; KEYS],
}

impl Load {
    pub(super) fn new(spec: LoadSpec, generator: Option<Generator>, now: Time, seed: u64) -> Load {
        let mut rng = Rng::with_seed(seed);
        Load {
            value: (0..spec.size).map(|_| rng.alphanumeric() as u8).collect(),
            spec,
            generator,
            stats: LoadStats::default(),
            started: now,
            progressed: now,
            stalled: false,
            stopping: false,
            latencies: Histogram::new(2).expect("two digits are a valid precision"),
            rng,
            written: Default::default(),
        }
    }

    fn waiting(&self) -> u64 {
        self.stats.submitted - self.stats.acknowledged - self.stats.unknown
    }

    pub(super) fn end(&mut self, now: Time, intended: Time, count: u64, acknowledged: bool) {
        if now != self.progressed {
            let stall = now.since(self.progressed);
            self.stats.longest_stall = self.stats.longest_stall.max(stall);
            self.stats.elapsed = now.since(self.started);
            if !acknowledged && self.spec.give_up && stall >= self.spec.timeout {
                self.stats.error = Some(SubmitError::Timeout);
            }
        }
        self.stalled = !acknowledged;
        if !acknowledged {
            self.stats.unknown += count;
            return;
        }
        self.stats.acknowledged += count;
        self.progressed = now;
        // It grows to fit, so this cannot fail.
        let _ = self.latencies.record_n(now.0.saturating_sub(intended.0), count);
    }

    /// Makes `value` differ from all earlier ones, as far as its size allows.
    fn next_value(&mut self) {
        for digit in self.value.iter_mut().rev() {
            let wraps = *digit == b'z';
            *digit = match *digit {
                b'9' => b'A',
                b'Z' => b'a',
                b'z' => b'0',
                other => other + 1,
            };
            if !wraps {
                break;
            }
        }
    }

    fn next_operation(&mut self) -> Vec<u8> {
        let index = self.rng.usize(..KEYS);
        let key = [b'k', b'e', b'y', b'0' + (index / 10) as u8, b'0' + (index % 10) as u8];
        let [key, new] =
            [&key, &self.value[..]].map(|it| str::from_utf8(it).expect("both are ASCII"));
        let written = &mut self.written[index];
        let request = match self.rng.u8(..4) {
            0 | 1 => return KvOp::Get(key).encode(),
            2 => KvOp::Cas(key, written, new).encode(),
            _ => KvOp::Put(key, new).encode(),
        };
        new.clone_into(written);
        request
    }

    /// Submits what is due. Returns when more will be.
    pub(super) fn issue(&mut self, now: Time, id: u32, core: &mut Core) -> Time {
        let LoadSpec { count, duration, concurrency, rate, timeout, pack, workload, .. } =
            self.spec;
        if let Err(error) = core.admit(0) {
            self.stats.error = Some(error);
        }
        let (until, deadline) = (self.started + duration, now + timeout);
        self.stopping |= now >= until || self.stats.error.is_some();
        while !self.stopping && self.stats.submitted < count && self.waiting() < concurrency {
            let offset = rate.map(|rate| (self.stats.submitted as f64 * 1e9 / rate) as u64);
            let intended = offset.map_or(now, |offset| Time(self.started.0.saturating_add(offset)));
            if intended > now {
                return intended.min(until);
            }
            if self.waiting() == 0 && !self.stalled {
                self.progressed = now;
            }
            self.next_value();
            let operation = match &self.generator {
                Some(generate) => Some(generate(self.rng.u64(..))),
                None => (workload == Workload::Kv).then(|| self.next_operation()),
            };
            if let Some(Err(error)) = operation.as_ref().map(|request| core.admit(request.len())) {
                (self.stats.error, self.stopping) = (Some(error), true);
                break;
            }
            core.submit(
                now,
                operation.as_ref().unwrap_or(&self.value),
                deadline,
                Ticket::Load(id, intended),
                pack,
            );
            self.stats.submitted += 1;
        }
        self.stopping |= self.stats.submitted >= count;
        self.stats.finished = self.stopping && self.waiting() == 0;
        if self.stopping { Time::NEVER } else { until }
    }

    pub(super) fn stats(&self) -> LoadStats {
        let counts = self.latencies.iter_recorded();
        let latencies =
            counts.map(|step| (step.value_iterated_to(), step.count_at_value())).collect();
        LoadStats { latencies, ..self.stats.clone() }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.stats.finished
    }

    pub(super) fn stop(&mut self) {
        self.stopping = true;
    }
}
