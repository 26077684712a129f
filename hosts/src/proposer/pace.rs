//! How many batches may be under way, and when one that has no answer is sent again.

use std::time::Duration;

use paxlab_wire::internal::{Config, Time};

use super::flight::Flight;
use crate::rto::{Limits, Rto};

const FEWEST: f64 = 4.0;
/// While other batches are answered, the wait for a lost one doubles only so often.
const DOUBLINGS: u32 = 2;

pub(super) struct Pace {
    window: f64,
    most: f64,
    /// Losses of batches sent before this are one event.
    slowed_at: Time,
    rto: Rto,
    answered_at: Time,
    /// The retries since the last answer, and the time of the latest.
    probes: u32,
    probed_at: Time,
}

impl Pace {
    pub(super) fn new(config: &Config) -> Pace {
        let (params, proposers) = (&config.params, config.members.proposers.len());
        let most = params.window_share(proposers) as f64;
        // Many proposers make long queues, and their retries alone could keep the lab too busy.
        let crowd = proposers.div_ceil(8).max(1) as u32;
        // Long enough for the learners to repair a gap first.
        let floor = params.retry() * 4 * crowd;
        let backoff = params.heartbeat * 2 * crowd.max(4);
        let limits = Limits { floor, backoff, ceiling: params.longest_round_trip() };
        Pace {
            window: most.min(4.0 * FEWEST),
            most,
            slowed_at: Time(0),
            // A request and its reply take four legs.
            rto: Rto::new(floor + params.round_trip * 2, limits),
            answered_at: Time(0),
            probes: 0,
            probed_at: Time(0),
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

    /// When to send `flight` again. While nothing at all is answered, the path may be down or just
    /// long, so one batch at a time probes it, ever more slowly.
    pub(super) fn retry_at(&self, flight: &Flight) -> Time {
        if self.answered_at > flight.sent {
            return flight.sent + self.rto.after(flight.attempts.min(1 + DOUBLINGS));
        }
        let backoff =
            if self.probes == 0 { Duration::ZERO } else { self.rto.after(self.probes + 1) };
        (flight.sent + self.rto.after(1)).max(self.probed_at + backoff)
    }

    pub(super) fn answered(&mut self, now: Time, flight: &Flight) {
        (self.answered_at, self.probes) = (now, 0);
        if flight.attempts == 1 {
            self.rto.sample(now.since(flight.sent));
            self.window = (self.window + 1.0 / self.window).min(self.most);
        } else {
            self.rto.ambiguous(now.since(flight.first_sent));
        }
    }

    /// `flight` is about to be sent again, since its time is up.
    pub(super) fn lost(&mut self, now: Time, flight: &Flight) {
        if self.answered_at <= flight.sent {
            (self.probes, self.probed_at) = (self.probes.saturating_add(1), now);
        }
        if flight.sent > self.slowed_at {
            self.slowed_at = now;
            self.window = (self.window / 2.0).max(FEWEST.min(self.most));
        }
    }

    /// The path has changed, so its past silence says nothing.
    pub(super) fn start_over(&mut self) {
        self.probes = 0;
    }
}
