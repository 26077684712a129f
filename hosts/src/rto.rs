//! A retransmission timeout that learns the round trip, after RFC 6298 and Karn's algorithm.

use std::time::Duration;

pub(crate) struct Rto {
    /// The smoothed round trip and its variation, once there is a sample.
    estimate: Option<(Duration, Duration)>,
    /// What to wait at least, until a message is answered at its first attempt. Without it, a
    /// timeout below the round trip would make every sample ambiguous, and never grow.
    held: Duration,
    limits: Limits,
}

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The shortest timeout.
    pub(crate) floor: Duration,
    /// Where backing off stops, so that the end of an outage is soon noticed.
    pub(crate) backoff: Duration,
    /// The longest round trip to allow for without a sample.
    pub(crate) ceiling: Duration,
}

impl Rto {
    pub(crate) fn new(initial: Duration, limits: Limits) -> Rto {
        Rto { estimate: None, held: initial, limits }
    }

    /// The wait after the `attempt`th sending, from 1.
    pub(crate) fn after(&self, attempt: u32) -> Duration {
        let (smoothed, variation) = self.estimate.unwrap_or_default();
        let first =
            (smoothed + (variation * 4).max(smoothed / 2)).max(self.held).max(self.limits.floor);
        (first * (1 << attempt.saturating_sub(1).min(16))).min(self.limits.backoff.max(first))
    }

    /// A message that was sent once has been answered.
    pub(crate) fn sample(&mut self, round_trip: Duration) {
        let (smoothed, variation) = self.estimate.unwrap_or((round_trip, round_trip / 4));
        let variation = (variation * 3 + smoothed.abs_diff(round_trip)) / 4;
        (self.estimate, self.held) =
            (Some(((smoothed * 7 + round_trip) / 8, variation)), Duration::ZERO);
    }

    /// A message that was sent again has been answered, this long after its first sending.
    pub(crate) fn ambiguous(&mut self, longest: Duration) {
        self.held = (longest * 5 / 4).min(self.after(u32::MAX) * 2).min(self.limits.ceiling);
    }
}
