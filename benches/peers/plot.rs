//! Mean latency against throughput on logarithmic axes, as text and as SVG.

use paxlab::internal::{Area, LogScale, label};

use crate::samples::{MEAN, PER_SECOND, Samples, Table};

const TITLE: &str = "Mean latency in µs against requests a second";
const AREA: Area = Area { left: 60.0, right: 640.0, top: 60.0, bottom: 420.0 };
const STYLE: &str = "text { font: 13px sans-serif; dominant-baseline: middle } .grid { stroke: #ddd } \
    .level { text-anchor: end } .tick { text-anchor: middle }";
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

fn scale(values: impl Iterator<Item = f64> + Clone) -> Option<LogScale> {
    Some(LogScale::around(values.clone().reduce(f64::min)?, values.reduce(f64::max)?))
}

fn ticks(scale: LogScale) -> impl Iterator<Item = (f64, String)> {
    scale.ticks().map(|(share, value)| match value {
        1e6.. => (share, format!("{}M", value / 1e6)),
        1e3.. => (share, format!("{}k", value / 1e3)),
        _ => (share, value.to_string()),
    })
}

pub(crate) struct Plot {
    curves: Vec<Curve>,
    x: LogScale,
    y: LogScale,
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
        let [x, y] = [0, 1].map(|at| scale(points.clone().map(move |point| point[at])));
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
                let cell = &mut grid[row(self.y.share(*y))][column(self.x.share(*x))];
                *cell = if [' ', curve.mark].contains(cell) { curve.mark } else { '*' };
            }
        }
        let mut lines = vec![TITLE.to_owned()];
        for (at, cells) in grid.iter().enumerate() {
            let tick = ticks(self.y).find(|(place, _)| row(*place) == at);
            let (label, cells) = (tick.unwrap_or_default().1, String::from_iter(cells));
            lines.push(format!("{label:>6} |{}", cells.trim_end()));
        }
        lines.push(format!("{:>8}{}", '+', "-".repeat(COLUMNS + 1)));
        lines.push(ticks(self.x).fold(String::new(), |line, (place, label)| {
            format!("{line:width$}{label}", width = 8 + column(place))
        }));
        let key: String =
            self.curves.iter().map(|it| format!("{} {}  ", it.mark, it.name)).collect();
        lines.push(format!("  {key}* several"));
        lines.join("\n")
    }

    pub(crate) fn svg(&self, machine: &str) -> String {
        let mut parts = vec![
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 470">"#.to_owned(),
            format!(r#"<style>{STYLE}</style><rect width="760" height="470" fill="white"/>"#),
            label("title", AREA.left, 20.0, TITLE),
            label("title", AREA.left, 39.0, machine),
            label("tick", AREA.x(0.5), 458.0, "requests a second"),
        ];
        parts.extend(ticks(self.x).map(|(share, text)| AREA.tick(share, &text)));
        parts.extend(ticks(self.y).map(|(share, text)| AREA.level(share, &text)));
        for (Curve { name, colour, points, .. }, line) in self.curves.iter().zip(0..) {
            let dot = |(x, y)| format!(r#"<circle cx="{x}" cy="{y}" r="3.5" fill="{colour}"/>"#);
            let spots = points
                .iter()
                .map(|[x, y]| (AREA.x(self.x.share(*x)).round(), AREA.y(self.y.share(*y)).round()));
            let path: String = spots.clone().map(|(x, y)| format!("{x},{y} ")).collect();
            parts.push(format!(r#"<polyline points="{path}" fill="none" stroke="{colour}"/>"#));
            let (x, y) = (AREA.right + 22.0, AREA.top + 20.0 * f64::from(line));
            parts.extend(spots.chain([(x, y)]).map(dot));
            parts.push(label("key", x + 10.0, y, name));
        }
        parts.join("\n") + "\n</svg>\n"
    }
}
