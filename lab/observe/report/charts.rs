//! Throughput and latency as SVG, on one axis of time.

use super::timeline::{Mark, Timeline, round_up};
use crate::base::show::{count, markup};
use crate::observe::chart::{Area, LogScale};

const WIDTH: f64 = 920.0;
const HEIGHT: f64 = 236.0;
const LEFT: f64 = 72.0;
const TOP: f64 = 34.0;
const BOTTOM: f64 = HEIGHT - 28.0;
const AREA: Area = Area { left: LEFT, right: WIDTH - 32.0, top: TOP, bottom: BOTTOM };
/// The room that a mark's number takes.
const BADGE: f64 = 21.0;

/// A length of time to about three digits.
pub(super) fn time(ns: u64) -> String {
    let units = [(1e9, "s"), (1e6, "ms"), (1e3, "µs")];
    let (scale, unit) = units.into_iter().find(|unit| ns as f64 >= unit.0).unwrap_or((1.0, "ns"));
    let amount = ns as f64 / scale;
    let precision = if amount < 10.0 {
        100.0
    } else if amount < 100.0 {
        10.0
    } else {
        1.0
    };
    format!("{} {unit}", (amount * precision).round() / precision)
}

pub(super) struct Charts<'a> {
    pub(super) timeline: &'a Timeline,
    pub(super) marks: &'a [Mark],
}

impl Charts<'_> {
    fn share(&self, at_ns: u64) -> f64 {
        (at_ns as f64 - self.timeline.start_ns as f64) / self.timeline.span_ns() as f64
    }

    /// The place of a position among the buckets.
    fn bucket_x(&self, position: f64) -> f64 {
        AREA.x(position / self.timeline.buckets.len() as f64)
    }

    fn time_axis(&self) -> String {
        let (start, span) = (self.timeline.start_ns, self.timeline.span_ns());
        let step = round_up(span / 8);
        let digits = 9_u32.saturating_sub(step.ilog10()) as usize;
        let ticks = (start.div_ceil(step)..=start.saturating_add(span) / step).map(|tick| {
            let seconds = (tick * step) as f64 / 1e9;
            AREA.tick(self.share(tick * step), &format!("{seconds:.digits$} s"))
        });
        ticks.collect()
    }

    /// At most one line of a kind to a pixel, and numbers where there is room near it.
    fn marks(&self) -> String {
        let (mut svg, mut drawn, mut free) = (String::new(), std::collections::HashSet::new(), 0.0);
        for (Mark { at_ns, kind, text }, number) in self.marks.iter().zip(1..) {
            let x = AREA.x(self.share(*at_ns));
            let badge_x = x.max(free);
            let has_badge = badge_x <= (x + 3.0 * BADGE).min(WIDTH - 10.0) && number < 100;
            if x < LEFT || !(drawn.insert((x as u32, kind)) || has_badge) {
                continue;
            }
            svg += &format!(r#"<g class="mark {kind}"><title>{}</title>"#, markup(text));
            svg += &format!(r#"<path d="M{x:.1} {BOTTOM}V{}"#, TOP - 4.0);
            if has_badge {
                free = badge_x + BADGE;
                svg += &format!(
                    r#"L{badge_x:.1} 20"/><circle cx="{badge_x:.1}" cy="11" r="9.5"/><text x="{badge_x:.1}" y="11">{number}</text></g>"#
                );
            } else {
                svg += r#""/></g>"#;
            }
        }
        svg
    }

    fn frame(&self, title: &str, plot: &str) -> String {
        format!(
            r#"<div class="wide"><svg class="chart" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">{plot}{}{}</svg></div>"#,
            self.time_axis(),
            self.marks()
        )
    }

    pub(super) fn throughput(&self) -> String {
        let buckets = &self.timeline.buckets;
        let rates = || buckets.iter().map(|bucket| self.timeline.per_second(bucket));
        let peak = rates().fold(0.0, f64::max).ceil().max(1.0) as u64;
        let step = round_up(peak.div_ceil(4));
        let top = peak.next_multiple_of(step);
        let mut plot: String = (0..=top / step)
            .map(|line| AREA.level((line * step) as f64 / top as f64, &count(line * step)))
            .collect();
        let steps: String = (rates().zip(1..))
            .map(|(rate, end)| {
                format!("V{:.1}H{:.1}", AREA.y(rate / top as f64), self.bucket_x(end.into()))
            })
            .collect();
        plot += &format!(r#"<path class="rate" d="M{LEFT} {BOTTOM}{steps}V{BOTTOM}"/>"#);
        for (at, bucket) in buckets.iter().enumerate().filter(|(_, bucket)| bucket.unknown > 0) {
            plot += &format!(
                r#"<path class="unknown" d="M{:.1} {BOTTOM}m-4 -10l8 8m0 -8l-8 8"><title>{} unknown</title></path>"#,
                self.bucket_x(at as f64 + 0.5),
                count(bucket.unknown)
            );
        }
        self.frame("Throughput over time", &plot)
    }

    /// On a logarithmic scale, since a failover takes a thousand times as long as a request.
    pub(super) fn latency(&self) -> String {
        let all = &self.timeline.latency_ns;
        let scale = LogScale::around(all.min().max(1) as f64, all.max().max(1) as f64);
        let mut plot: String =
            scale.ticks().map(|(share, ns)| AREA.level(share, &time(ns as u64))).collect();
        for (class, quantile) in [("max", 1.0), ("p99", 0.99), ("p50", 0.5)] {
            let (mut path, mut joined) = (String::new(), false);
            for (at, bucket) in self.timeline.buckets.iter().enumerate() {
                let latency = &bucket.latency_ns;
                if !latency.is_empty() {
                    let x = self.bucket_x(at as f64 + 0.5);
                    let y = AREA.y(scale.share(latency.value_at_quantile(quantile).max(1) as f64));
                    // A line breaks where nothing was answered, and a ring shows where it resumes.
                    if joined {
                        path += &format!("L{x:.1} {y:.1}");
                    } else {
                        path += &format!(
                            "M{x:.1} {y:.1}m-1.5 0a1.5 1.5 0 0 0 3 0a1.5 1.5 0 0 0-3 0m1.5 0"
                        );
                    }
                }
                joined = !latency.is_empty();
            }
            plot += &format!(r#"<path class="series {class}" d="{path}"/>"#);
        }
        self.frame("Latency over time", &plot)
    }
}
