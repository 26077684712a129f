//! How many batches may be under way, and how long to wait for each.

use std::time::Duration;

use paxlab_wire::internal::{Config, Time};

const FEWEST: f64 = 4.0;
/// More only lengthens the queues: a switch takes this many frames in one burst.
const MOST: u64 = 64;

pub(super) struct Pace {
    window: f64,
    most: f64,
    /// Losses of batches sent before this are one event.
    slowed_at: Time,
    round_trip: Duration,
    spread: Duration,
    shortest: Duration,
    longest: Duration,
}

impl Pace {
    pub(super) fn new(config: &Config) -> Pace {
        let share = config.params.window / (2 * config.members.proposers.len().max(1) as u64);
        let most = share.clamp(1, MOST) as f64;
        // Many proposers make long queues, and their retries alone could keep the lab too busy.
        let crowd = config.members.proposers.len().div_ceil(8).max(1) as u32;
        Pace {
            window: most.min(4.0 * FEWEST),
            most,
            slowed_at: Time(0),
            round_trip: Duration::ZERO,
            spread: Duration::ZERO,
            // Long enough for the learners to repair a gap first.
            shortest: config.params.retry() * 4 * crowd,
            longest: config.params.heartbeat * 2 * crowd,
        }
    }

    pub(super) fn limit(&mut self, batches: usize) {
        self.most = self.most.min(batches.max(1) as f64);
        self.window = self.window.min(self.most);
    }

    /// A batch with room left waits for an answer sooner than a full one. Otherwise a steady
    /// stream of requests would fill the queues with nearly empty values.
    pub(super) fn window(&self, full: bool) -> usize {
        (if full { self.window } else { self.window.min(FEWEST) }) as usize
    }

    /// The wait after the `attempt`th sending, from 1.
    pub(super) fn timeout(&self, attempt: u32) -> Duration {
        let first = (self.round_trip + self.spread * 4).max(self.shortest);
        (first * (1 << (attempt - 1).min(16))).min(self.longest.max(first))
    }

    /// A batch was answered at its first attempt, so its round trip is known.
    pub(super) fn answered(&mut self, round_trip: Duration) {
        self.spread = (self.spread * 3 + self.round_trip.abs_diff(round_trip)) / 4;
        self.round_trip = (self.round_trip * 7 + round_trip) / 8;
        self.window = (self.window + 1.0 / self.window).min(self.most);
    }

    pub(super) fn lost(&mut self, now: Time, sent: Time) {
        if sent > self.slowed_at {
            self.slowed_at = now;
            self.window = (self.window / 2.0).max(FEWEST.min(self.most));
        }
    }
}
