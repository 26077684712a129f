//! When a learner that lacks instances asks for them, and whom.

use std::time::Duration;

use paxlab_wire::internal::{Instance, Params, Time};

/// What one repair request can name.
pub(super) const SPAN: u64 = 128;

/// A look at the gap. Only what was already missing at the last look is asked for, since
/// anything newer is most likely on its way.
#[derive(Clone, Copy)]
struct Look {
    at: Time,
    wait: Duration,
    applied: Instance,
    horizon: Instance,
    /// Since when, and up to where, the learner has been asking.
    asking: Option<(Time, Instance)>,
}

/// What to ask for now.
pub(super) struct Want {
    /// The last instance worth repairing.
    pub(super) until: Instance,
    /// Whether the gap is wide or lasting enough to copy from a peer.
    pub(super) copy: bool,
    /// Whether the last request brought nothing.
    pub(super) in_vain: bool,
}

#[derive(Default)]
pub(super) struct Chase {
    /// The highest instance that is known to be in use.
    pub(super) horizon: Instance,
    look: Option<Look>,
}

impl Chase {
    /// Skips the wait for instances up to `horizon`, which are known to be on nobody's way.
    pub(super) fn hurry(
        &mut self,
        now: Time,
        params: &Params,
        applied: Instance,
        horizon: Instance,
    ) {
        self.horizon = self.horizon.max(horizon);
        let since = self.look.and_then(|look| look.asking).map_or(now, |(since, _)| since);
        let asking = Some((since, applied));
        self.look = Some(Look {
            at: now,
            wait: params.retry(),
            applied: applied.previous(),
            horizon,
            asking,
        });
    }

    pub(super) fn poll(&mut self, now: Time, params: &Params, applied: Instance) -> Option<Want> {
        let horizon = self.horizon;
        let fresh =
            Look { at: now + params.retry(), wait: params.retry(), applied, horizon, asking: None };
        let Some(last) = self.look.take().filter(|_| applied < horizon) else {
            self.look = (applied < horizon).then_some(fresh);
            return None;
        };
        let answered = last.asking.is_some_and(|(_, until)| applied >= until);
        if now < last.at && !(answered && applied < last.horizon) {
            self.look = Some(last);
            return None;
        }
        let stalled = applied == last.applied;
        if applied >= last.horizon || !(stalled || last.asking.is_some()) {
            self.look = Some(fresh);
            return None;
        }
        let since = last.asking.map_or(now, |(since, _)| since);
        let in_vain = stalled && last.asking.is_some();
        let wait = if in_vain { (last.wait * 3 / 2).min(params.heartbeat) } else { params.retry() };
        let until = last.horizon.min(applied.plus(SPAN));
        let horizon = if now < last.at { last.horizon } else { horizon };
        self.look =
            Some(Look { at: now + wait, wait, applied, horizon, asking: Some((since, until)) });
        Some(Want {
            until,
            copy: until < last.horizon || now.since(since) >= params.heartbeat,
            in_vain,
        })
    }

    pub(super) fn deadline(&self) -> Time {
        self.look.map_or(Time::NEVER, |look| look.at)
    }
}
