//! Mean latency against throughput on logarithmic axes, as text and as SVG.

use std::ops::RangeInclusive;

use crate::samples::{MEAN, PER_SECOND, Samples, Table};

const TITLE: &str = "Mean latency in µs against requests a second";
/// Each subject with its mark, its colour, and the sweep that continues its single request.
const STYLES: [(&str, char, &str, Table); 8] = [
    ("fig2", 'u', "#0072b2", Table::Rate),
    ("kernel", 'k', "#009e73", Table::Rate),
    ("fast", 'f', "#d55e00", Table::Rate),
    ("no-pack", 'n', "#56b4e9", Table::Rate),
    ("software", 's', "#e69f00", Table::Rate),
    ("libpaxos", 'L', "#cc79a7", Table::Concurrency),
    ("etcd", 'E', "#000000", Table::Concurrency),
    ("echo", 'o', "#777777", Table::Concurrency),
];

struct Curve {
    name: &'static str,
    mark: char,
    colour: &'static str,
    points: Vec<[f64; 2]>,
}

/// The powers of ten that an axis spans.
struct Axis(RangeInclusive<i32>);

impl Axis {
    fn around(values: impl Iterator<Item = f64> + Clone) -> Option<Axis> {
        let low = values.clone().reduce(f64::min)?.log10().floor() as i32;
        let high = values.reduce(f64::max)?.log10().floor() as i32 + 1;
        Some(Axis(low..=high))
    }

    /// Where a value lies, from 0 to 1.
    fn place(&self, value: f64) -> f64 {
        (value.log10() - f64::from(*self.0.start())) / f64::from(self.0.end() - self.0.start())
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        self.0.clone().map(|power| {
            let value = 10_f64.powi(power);
            let label = match power {
                6.. => format!("{}M", value / 1e6),
                3.. => format!("{}k", value / 1e3),
                _ => value.to_string(),
            };
            (self.place(value), label)
        })
    }
}

pub(crate) struct Plot {
    curves: Vec<Curve>,
    x: Axis,
    y: Axis,
}

impl Plot {
    /// The plot, unless no subject carried requests.
    pub(crate) fn of(samples: &Samples) -> Option<Plot> {
        let mut curves = Vec::from(STYLES.map(|(name, mark, colour, sweep)| {
            let rows = [Table::Single, sweep].into_iter().flat_map(|it| samples.of(it, name));
            let points = rows.filter_map(|row| Some([row.median(PER_SECOND)?, row.median(MEAN)?]));
            Curve { name, mark, colour, points: points.collect() }
        }));
        curves.retain(|curve| !curve.points.is_empty());
        let points = curves.iter().flat_map(|curve| &curve.points);
        let [x, y] = [0, 1].map(|at| Axis::around(points.clone().map(move |point| point[at])));
        Some(Plot { x: x?, y: y?, curves })
    }

    pub(crate) fn text(&self) -> String {
        const COLUMNS: usize = 72;
        const ROWS: usize = 20;
        let column = |place: f64| (place * COLUMNS as f64).round() as usize;
        let row = |place: f64| ((1.0 - place) * ROWS as f64).round() as usize;
        let mut grid = [[' '; COLUMNS + 1]; ROWS + 1];
        for curve in &self.curves {
            for [x, y] in &curve.points {
                let cell = &mut grid[row(self.y.place(*y))][column(self.x.place(*x))];
                *cell = if [' ', curve.mark].contains(cell) { curve.mark } else { '*' };
            }
        }
        let mut lines = vec![TITLE.to_owned()];
        for (at, cells) in grid.iter().enumerate() {
            let tick = self.y.ticks().find(|(place, _)| row(*place) == at);
            let (label, cells) = (tick.unwrap_or_default().1, String::from_iter(cells));
            lines.push(format!("{label:>6} |{}", cells.trim_end()));
        }
        lines.push(format!("{:>8}{}", '+', "-".repeat(COLUMNS + 1)));
        lines.push(self.x.ticks().fold(String::new(), |line, (place, label)| {
            format!("{line:width$}{label}", width = 8 + column(place))
        }));
        let key: String =
            self.curves.iter().map(|it| format!("{} {}  ", it.mark, it.name)).collect();
        lines.push(format!("  {key}* several"));
        lines.join("\n")
    }

    pub(crate) fn svg(&self, machine: &str) -> String {
        let across = |place: f64| (60.0 + place * 580.0).round();
        let down = |place: f64| (420.0 - place * 360.0).round();
        let label = |x: f64, y: f64, anchor: &str, text: &str| {
            let text = text.replace('&', "&amp;").replace('<', "&lt;");
            format!(r#"<text x="{x}" y="{y}" text-anchor="{anchor}">{text}</text>"#)
        };
        let rule = |path: String| format!(r##"<path d="{path}" stroke="#ddd"/>"##);
        let mut parts = vec![
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 470">"#.to_owned(),
            r#"<rect width="760" height="470" fill="white"/>"#.to_owned(),
            r#"<g font-family="sans-serif" font-size="13">"#.to_owned(),
            label(across(0.0), 24.0, "start", TITLE),
            label(across(0.0), 43.0, "start", machine),
            label(across(0.5), 460.0, "middle", "requests a second"),
        ];
        for (place, text) in self.x.ticks() {
            parts.push(rule(format!("M{} {}V{}", across(place), down(0.0), down(1.0))));
            parts.push(label(across(place), down(0.0) + 18.0, "middle", &text));
        }
        for (place, text) in self.y.ticks() {
            parts.push(rule(format!("M{} {}H{}", across(0.0), down(place), across(1.0))));
            parts.push(label(across(0.0) - 8.0, down(place) + 4.0, "end", &text));
        }
        for (Curve { name, colour, points, .. }, line) in self.curves.iter().zip(0..) {
            let dot = |(x, y)| format!(r#"<circle cx="{x}" cy="{y}" r="3.5" fill="{colour}"/>"#);
            let spots =
                points.iter().map(|[x, y]| (across(self.x.place(*x)), down(self.y.place(*y))));
            let path: String = spots.clone().map(|(x, y)| format!("{x},{y} ")).collect();
            parts.push(format!(r#"<polyline points="{path}" fill="none" stroke="{colour}"/>"#));
            let (x, y) = (across(1.0) + 22.0, down(1.0) + 20.0 * f64::from(line));
            parts.extend(spots.chain([(x, y)]).map(dot));
            parts.push(label(x + 10.0, y + 4.0, "start", name));
        }
        parts.join("\n") + "\n</g>\n</svg>\n"
    }
}
