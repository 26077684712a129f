//! When a learner that lacks instances asks for them, and for how many at a time.
//!
//! Nearby, each burst waits for the answers to the last, which leaves room for heartbeats. Far
//! away that would be too slow, so bursts follow at a fixed pace, within a congestion window.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use paxlab_wire::internal::{Instance, Params, Time};

use crate::rto::{Limits, Rto};

/// What one request can name.
pub(super) const SPAN: u64 = u128::BITS as u64;
const PACE: Duration = Duration::from_millis(4);
const SMALLEST_WINDOW: usize = 16;
const FIRST_WINDOW: usize = 64;
/// Losing more than one answer in so many means congestion. Fewer is just a lossy link.
const TOLERATED_LOSS: usize = 10;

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

/// How many instances may be outstanding.
struct Window {
    size: usize,
    /// Whether it still doubles.
    slow_start: bool,
    /// The requests that have ended since the size last changed, and those of them that were lost.
    ended: usize,
    lost: usize,
}

impl Window {
    fn count(&mut self, is_lost: bool, most: usize) {
        (self.ended, self.lost) = (self.ended + 1, self.lost + usize::from(is_lost));
        if self.ended >= self.size {
            let congested = self.lost * TOLERATED_LOSS > self.ended;
            let size = match (congested, self.slow_start) {
                (true, _) => self.size / 2,
                (false, true) => self.size * 2,
                (false, false) => self.size + self.size / 4,
            };
            let slow_start = self.slow_start && !congested;
            *self =
                Window { size: size.clamp(SMALLEST_WINDOW, most), slow_start, ended: 0, lost: 0 };
        }
    }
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
    pub(super) asked_at: Time,
    /// Each with the time of its request, the oldest first.
    outstanding: VecDeque<(Instance, Time)>,
    /// Those whose time is up, and which are to be asked for again.
    lost: BTreeSet<Instance>,
    window: Window,
    answered_at: Time,
    /// Timeouts in a row, with no answer between them.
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
            lost: BTreeSet::new(),
            window: Window { size: FIRST_WINDOW, slow_start: true, ended: 0, lost: 0 },
            answered_at: Time(0),
            timeouts: 0,
            timed: None,
            rto: Rto::new(floor, limits),
        }
    }

    /// A new leader has recovered the instances up to here, so they are on nobody's way.
    pub(super) fn hurry(&mut self, recovered: Instance) {
        (self.horizon, self.overdue) = (self.horizon.max(recovered), self.overdue.max(recovered));
        self.lost.extend(self.outstanding.drain(..).map(|(instance, _)| instance));
        self.timed = None;
    }

    /// No vote that is on its way can decide the instances up to here.
    pub(super) fn give_up_on(&mut self, instance: Instance) {
        self.overdue = self.overdue.max(instance);
    }

    /// The leader or another learner has sent a value.
    pub(super) fn answered(&mut self, now: Time, instance: Instance) {
        (self.answered_at, self.timeouts) = (now, 0);
        match self.timed.take_if(|timed| timed.instance == instance) {
            Some(Timed { since, repeated: false, .. }) => self.rto.sample(now.since(since)),
            Some(Timed { since, .. }) => self.rto.ambiguous(now.since(since)),
            None => {}
        }
    }

    /// Takes stock of a log that reaches `applied`. Returns whether a whole timeout has passed
    /// with no answer at all. `waits` tells of an instance that has come, beyond the log.
    pub(super) fn review(
        &mut self,
        now: Time,
        applied: Instance,
        waits: impl Fn(Instance) -> bool,
    ) -> bool {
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
        let has = |instance: Instance| instance <= applied || waits(instance);
        let (timeout, mut silent) = (self.rto.after(self.timeouts + 1), false);
        let ended = |(instance, asked_at): &mut (Instance, Time)| {
            has(*instance) || now >= *asked_at + timeout
        };
        while let Some((instance, asked_at)) = self.outstanding.pop_front_if(ended) {
            self.window.count(!has(instance), self.reach as usize);
            if !has(instance) {
                self.lost.insert(instance);
                silent |= self.answered_at <= asked_at;
            }
        }
        self.lost.retain(|instance| !has(*instance) && *instance <= self.overdue);
        self.timeouts = self.timeouts.saturating_add(silent.into());
        self.asked = self.asked.min(self.overdue).max(applied);
        while self.asked < self.limit(applied) && has(self.asked.next()) {
            self.asked = self.asked.next();
        }
        silent
    }

    /// The last instance that may be asked for.
    fn limit(&self, applied: Instance) -> Instance {
        self.overdue.min(applied.plus(self.reach))
    }

    /// The first instance of the next request, and when that is due.
    pub(super) fn next(&self, applied: Instance) -> Option<(Instance, Time)> {
        let fresh = Some(self.asked.next()).filter(|next| *next <= self.limit(applied));
        let first = self
            .lost
            .first()
            .copied()
            .or(fresh)
            .filter(|_| self.outstanding.len() < self.window.size)?;
        Some((first, if self.outstanding.is_empty() { Time(0) } else { self.asked_at + PACE }))
    }

    /// Makes that request: from `first` on, a bit for each of at most `burst` instances.
    pub(super) fn ask(
        &mut self,
        now: Time,
        first: Instance,
        applied: Instance,
        waits: impl Fn(Instance) -> bool,
        burst: usize,
    ) -> u128 {
        let (most, mut missing) = ((self.outstanding.len() + burst).min(self.window.size), 0);
        for bit in 0..SPAN {
            let instance = first.plus(bit);
            let is_fresh = instance == self.asked.next() && instance <= self.limit(applied);
            if self.outstanding.len() >= most {
                break;
            }
            self.asked = if is_fresh { instance } else { self.asked };
            let repeated = self.lost.remove(&instance);
            if repeated || (is_fresh && !waits(instance)) {
                missing |= 1 << bit;
                self.outstanding.push_back((instance, now));
                let timed = self.timed.get_or_insert(Timed { instance, since: now, repeated });
                timed.repeated |= timed.instance == instance && repeated;
            }
        }
        self.asked_at = now;
        missing
    }

    pub(super) fn deadline(&self, applied: Instance) -> Time {
        let timeout =
            self.outstanding.front().map(|(_, at)| *at + self.rto.after(self.timeouts + 1));
        let times = [self.look.map(|look| look.at), timeout, self.next(applied).map(|(_, at)| at)];
        times.into_iter().flatten().min().unwrap_or(Time::NEVER)
    }
}
