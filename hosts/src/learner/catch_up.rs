//! When a learner that lacks instances asks for them, and for how many at a time.
//!
//! Nearby, each burst waits for the answers to the last, which leaves room for heartbeats. Far
//! away that would be too slow, so bursts follow at a fixed pace, within a congestion window.

use std::collections::VecDeque;
use std::time::Duration;

use paxlab_wire::internal::{Instance, Params, Time};

use super::ballots::Ballots;
use crate::rto::{Limits, Rto};

/// What one request can name.
pub(super) const SPAN: u64 = u128::BITS as u64;
const PACE: Duration = Duration::from_millis(4);
const SMALLEST_WINDOW: f64 = 16.0;
const FIRST_WINDOW: f64 = 64.0;

/// A look at the gap. Only what was already missing at the last look is asked for, since anything
/// newer is most likely on its way.
#[derive(Clone, Copy)]
struct Look {
    at: Time,
    applied: Instance,
    horizon: Instance,
}

/// The one request whose round trip is being measured.
struct Timed {
    instance: Instance,
    since: Time,
    repeated: bool,
}

pub(super) struct CatchUp {
    /// The highest instance that is known to be in use.
    pub(super) horizon: Instance,
    /// How far beyond its log the learner keeps anything in memory.
    pub(super) reach: u64,
    /// How long a quorum's last vote may come after its first.
    patience: Duration,
    look: Option<Look>,
    /// Missing instances up to here are worth asking for, and those up to `asked` have been.
    overdue: Instance,
    asked: Instance,
    asked_at: Time,
    outstanding: VecDeque<Instance>,
    window: f64,
    /// The window doubles in each round trip up to here, and then grows slowly.
    threshold: f64,
    /// Since when the first outstanding instance has been waited for, and its timeouts so far.
    waiting_since: Time,
    pub(super) timeouts: u32,
    timed: Option<Timed>,
    rto: Rto,
}

impl CatchUp {
    pub(super) fn new(params: &Params) -> CatchUp {
        // A repair takes the request, two phases and the decision.
        let floor = params.retry() + params.round_trip * 3;
        let limits =
            Limits { floor, backoff: params.heartbeat, ceiling: params.longest_round_trip() };
        let in_memory = ((16 << 20) / params.layout.value_bytes as u64).clamp(2 * SPAN, 4096);
        CatchUp {
            horizon: Instance(0),
            reach: in_memory.max(2 * params.window),
            patience: params.retry() + params.round_trip,
            look: None,
            overdue: Instance(0),
            asked: Instance(0),
            asked_at: Time(0),
            outstanding: VecDeque::new(),
            window: FIRST_WINDOW,
            threshold: f64::MAX,
            waiting_since: Time(0),
            timeouts: 0,
            timed: None,
            rto: Rto::new(floor, limits),
        }
    }

    /// A new leader has recovered the instances up to here, so they are on nobody's way.
    pub(super) fn hurry(&mut self, recovered: Instance) {
        (self.horizon, self.overdue) = (self.horizon.max(recovered), self.overdue.max(recovered));
        self.ask_again();
    }

    fn ask_again(&mut self) {
        self.asked = Instance(0);
        self.outstanding.clear();
        self.timed.iter_mut().for_each(|timed| timed.repeated = true);
    }

    /// The leader or another learner has sent a value.
    pub(super) fn answered(&mut self, now: Time, instance: Instance) {
        match self.timed.take_if(|timed| timed.instance == instance) {
            Some(Timed { since, repeated: false, .. }) => self.rto.sample(now.since(since)),
            Some(Timed { since, .. }) => self.rto.ambiguous(now.since(since)),
            None => {}
        }
    }

    /// Takes stock of a log that reaches `applied`. Returns whether a request has timed out.
    pub(super) fn review(&mut self, now: Time, applied: Instance) -> bool {
        if let Some(look) = self.look.take_if(|look| now >= look.at || applied >= self.horizon)
            && (applied == look.applied || look.applied < self.overdue)
        {
            self.overdue = self.overdue.max(look.horizon);
        }
        if applied < self.horizon {
            self.look.get_or_insert(Look {
                at: now + self.patience,
                applied,
                horizon: self.horizon,
            });
        }
        self.overdue = self.overdue.min(self.horizon);
        self.timed.take_if(|timed| timed.instance <= applied);
        while self.outstanding.pop_front_if(|first| *first <= applied).is_some() {
            let growth = if self.window < self.threshold { 1.0 } else { 0.125 };
            self.window = (self.window + growth).min(self.reach as f64);
            (self.waiting_since, self.timeouts) = (now, 0);
        }
        let timed_out = now >= self.timeout_at();
        if timed_out {
            self.window = (self.window / 2.0).max(SMALLEST_WINDOW);
            (self.threshold, self.timeouts) = (self.window, self.timeouts.saturating_add(1));
            self.ask_again();
        }
        self.asked = self.asked.max(applied);
        timed_out
    }

    fn timeout_at(&self) -> Time {
        match self.outstanding.is_empty() {
            true => Time::NEVER,
            false => self.waiting_since + self.rto.after(self.timeouts + 1),
        }
    }

    /// The last instance that may be asked for.
    fn limit(&self, applied: Instance) -> Instance {
        self.overdue.min(applied.plus(self.reach))
    }

    fn ask_at(&self, applied: Instance) -> Time {
        match self.outstanding.len() {
            len if self.asked >= self.limit(applied) || len >= self.window as usize => Time::NEVER,
            0 => Time(0),
            _ => self.asked_at + PACE,
        }
    }

    /// The first instance of the next request, if that is due.
    pub(super) fn due(
        &mut self,
        now: Time,
        applied: Instance,
        ballots: &Ballots,
    ) -> Option<Instance> {
        while now >= self.ask_at(applied) {
            if !ballots.is_decided(self.asked.next()) {
                return Some(self.asked.next());
            }
            self.asked = self.asked.next();
        }
        None
    }

    /// Makes the request that is [due](CatchUp::due): a bit for each of at most `burst` instances.
    pub(super) fn ask(
        &mut self,
        now: Time,
        applied: Instance,
        ballots: &Ballots,
        burst: usize,
    ) -> u128 {
        let (first, limit) = (self.asked.next(), self.limit(applied));
        if self.outstanding.is_empty() {
            self.waiting_since = now;
        }
        let (most, mut missing) = ((self.outstanding.len() + burst).min(self.window as usize), 0);
        while self.asked < limit.min(first.plus(SPAN - 1)) && self.outstanding.len() < most {
            self.asked = self.asked.next();
            if !ballots.is_decided(self.asked) {
                missing |= 1 << (self.asked.0 - first.0);
                self.outstanding.push_back(self.asked);
            }
        }
        self.asked_at = now;
        self.timed.get_or_insert(Timed {
            instance: first,
            since: now,
            repeated: self.timeouts > 0,
        });
        missing
    }

    pub(super) fn deadline(&self, applied: Instance) -> Time {
        self.look
            .map_or(Time::NEVER, |look| look.at)
            .min(self.timeout_at())
            .min(self.ask_at(applied))
    }
}
