//! Scales and axes as SVG, for the report and the benchmark. A style sheet gives the classes
//! `grid` and `level` their look.

use crate::base::show::markup;

/// A logarithmic scale that spans whole powers of ten.
#[derive(Clone, Copy, Debug)]
pub struct LogScale {
    low: i32,
    high: i32,
}

impl LogScale {
    /// The narrowest that holds two positive numbers.
    pub fn around(least: f64, most: f64) -> LogScale {
        LogScale { low: least.log10().floor() as i32, high: most.log10().floor() as i32 + 1 }
    }

    /// Where a value lies, from 0 to 1.
    pub fn share(&self, value: f64) -> f64 {
        (value.log10() - f64::from(self.low)) / f64::from(self.high - self.low)
    }

    /// Each power of ten, after its share.
    pub fn ticks(self) -> impl Iterator<Item = (f64, f64)> {
        (self.low..=self.high)
            .map(|power| 10_f64.powi(power))
            .map(move |tick| (self.share(tick), tick))
    }
}

/// Text at a point.
pub fn label(class: &str, x: f64, y: f64, text: &str) -> String {
    format!(r#"<text class="{class}" x="{x:.1}" y="{y:.1}">{}</text>"#, markup(text))
}

/// The edges of the rectangle that data is drawn in.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "the names say it")]
pub struct Area {
    pub left: f64,
    pub right: f64,
    pub top: f64,
    pub bottom: f64,
}

impl Area {
    /// The place of a share of its width.
    pub fn x(&self, share: f64) -> f64 {
        self.left + share * (self.right - self.left)
    }

    /// The place of a share of its height.
    pub fn y(&self, share: f64) -> f64 {
        self.bottom - share * (self.bottom - self.top)
    }

    /// A line across it, labelled on the left.
    pub fn level(&self, share: f64, text: &str) -> String {
        let (Area { left, right, .. }, y) = (self, self.y(share));
        format!(r#"<path class="grid" d="M{left} {y:.1}H{right}"/>"#)
            + &label("level", left - 8.0, y, text)
    }

    /// A tick on its lower edge, labelled below.
    pub fn tick(&self, share: f64, text: &str) -> String {
        let (x, bottom) = (self.x(share), self.bottom);
        format!(r#"<path class="grid" d="M{x:.1} {bottom}v5"/>"#)
            + &label("tick", x, bottom + 20.0, text)
    }
}
