//! Loss, delay and the like, as a topology declares them or a fault brings them.

use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::base::input::scalar::{Percent, Span};
use crate::base::message::MessageType;

/// What a link does to the frames in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::Args)]
pub(crate) struct Impairment {
    /// The share of frames lost, such as 10%
    #[arg(long, value_name = "PERCENT")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) loss: Option<Percent>,
    /// Lose them in runs of about this many
    #[arg(long, value_name = "N", requires = "loss", value_parser = clap::value_parser!(u32).range(1..))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) burst: Option<u32>,
    /// Lose every message of this type, as `trace` names it, such as 2B or heartbeat
    #[arg(long, value_name = "TYPE")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) drop: Option<MessageType>,
    /// Lose only the next N of them, in each direction
    #[arg(long, value_name = "N", requires = "drop", value_parser = clap::value_parser!(u64).range(1..))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) count: Option<u64>,
    /// How long each frame takes, such as 5ms
    #[arg(long, value_name = "DURATION")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) delay: Option<Span>,
    /// How much the delay varies, either way
    #[arg(long, value_name = "DURATION")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) jitter: Option<Span>,
    /// The share of frames sent twice
    #[arg(long, value_name = "PERCENT")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) duplicate: Option<Percent>,
    /// The share of frames held back, so that later ones overtake them
    #[arg(long, value_name = "PERCENT")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reorder: Option<Percent>,
}

impl Impairment {
    /// Draws whether a frame is lost, given whether the last one was. Bursts follow Gilbert's
    /// model. A loss too high for runs so short makes them longer.
    pub(crate) fn loses(&self, lost_last: bool, rng: &mut Rng) -> bool {
        let Some(share) = self.loss.map(|loss| loss.0 / 100.0) else { return false };
        let odds = match self.burst.filter(|_| share < 1.0) {
            None => share,
            Some(run) => {
                let ends = (1.0 / f64::from(run)).min((1.0 - share) / share);
                if lost_last { 1.0 - ends } else { ends * share / (1.0 - share) }
            }
        };
        rng.f64() < odds
    }

    /// Draws the delay of each copy of a frame that is not lost.
    pub(crate) fn delays(&self, rng: &mut Rng) -> [Option<Duration>; 2] {
        let happens = |share: Option<Percent>, rng: &mut Rng| {
            share.is_some_and(|share| rng.f64() * 100.0 < share.0)
        };
        [true, happens(self.duplicate, rng)].map(|exists| {
            exists.then(|| {
                let (delay, jitter) =
                    (self.delay.unwrap_or_default().0, self.jitter.unwrap_or_default().0);
                let held = if happens(self.reorder, rng) { rng.u64(1000..5000) } else { 0 };
                (delay + (jitter * 2).mul_f64(rng.f64())).saturating_sub(jitter)
                    + Duration::from_micros(held)
            })
        })
    }

    /// Both at once: the times add up, and of two shares the greater holds.
    pub(crate) fn on_top_of(self, other: Impairment) -> Impairment {
        let share = |a: Option<Percent>, b: Option<Percent>| {
            a.into_iter().chain(b).max_by(|a, b| a.0.total_cmp(&b.0))
        };
        let span = |a: Option<Span>, b: Option<Span>| {
            a.into_iter().chain(b).reduce(|a, b| Span((a.0 + b.0).min(Span::LONGEST)))
        };
        Impairment {
            loss: share(self.loss, other.loss),
            delay: span(self.delay, other.delay),
            jitter: span(self.jitter, other.jitter),
            duplicate: share(self.duplicate, other.duplicate),
            reorder: share(self.reorder, other.reorder),
            burst: self.burst.max(other.burst),
            ..self
        }
    }

    /// Refuses values that were not parsed from text, and could not have been.
    pub(crate) fn check(&self) -> Result<(), String> {
        for share in [self.loss, self.duplicate, self.reorder].into_iter().flatten() {
            share.to_string().parse::<Percent>()?;
        }
        let mut spans = [self.delay, self.jitter].into_iter().flatten();
        spans.try_for_each(|span| span.to_string().parse::<Span>().map(drop))
    }

    /// The settings that do anything, by name.
    pub(crate) fn parts(&self) -> Vec<String> {
        let share = |name: &str, share: Option<Percent>| {
            share.filter(|share| share.0 > 0.0).map(|share| format!("{name} {share}"))
        };
        let span = |name: &str, span: Option<Span>| {
            span.filter(|span| !span.0.is_zero()).map(|span| format!("{name} {span}"))
        };
        let parts = [
            share("loss", self.loss).map(|loss| match self.burst {
                Some(run) => format!("{loss} in bursts of {run}"),
                None => loss,
            }),
            self.drop.map(|kind| match self.count {
                Some(count) => format!("drop {count} of {kind}"),
                None => format!("drop {kind}"),
            }),
            span("delay", self.delay),
            span("jitter", self.jitter),
            share("duplicate", self.duplicate),
            share("reorder", self.reorder),
        ];
        parts.into_iter().flatten().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bursts_keep_the_share_of_losses_and_come_in_runs() {
        for (loss, burst, run) in
            [(10.0, Some(8), 8.0), (50.0, None, 2.0), (2.0, Some(1), 1.0), (90.0, Some(2), 9.0)]
        {
            let impairment =
                Impairment { loss: Some(Percent(loss)), burst, ..Impairment::default() };
            let rng = &mut Rng::with_seed(1);
            let frames =
                std::iter::successors(Some(false), |last| Some(impairment.loses(*last, rng)));
            let frames = Vec::from_iter(frames.take(400_000));
            let lost = frames.iter().filter(|lost| **lost).count() as f64;
            let runs = frames.windows(2).filter(|pair| pair == &[false, true]).count() as f64;
            for ratio in [lost / 4000.0 / loss, lost / runs / run] {
                assert!((0.95..1.05).contains(&ratio), "{loss}%, {burst:?}: {ratio}");
            }
        }
    }
}
