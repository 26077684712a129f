//! A comparison as a page: a chart for each figure, over the values of one setting.

use super::timeline::round_up;
use super::{banner, document, legend, section};
use crate::base::show::{count, markup};
use crate::observe::chart::Area;

const AREA: Area = Area { left: 92.0, right: 888.0, top: 14.0, bottom: 208.0 };
/// The style sheet has so many colours.
const TONES: usize = 7;

/// One figure. Each series has a point or a gap for each value.
pub(crate) struct Chart {
    pub(crate) title: &'static str,
    pub(crate) series: Vec<Vec<Option<f64>>>,
}

pub(crate) struct Plot<'a> {
    pub(crate) key: &'a str,
    pub(crate) values: Vec<&'a str>,
    /// Those of the series.
    pub(crate) names: Vec<&'a str>,
    pub(crate) charts: Vec<Chart>,
    pub(crate) about: &'a str,
    pub(crate) failures: Vec<&'a str>,
    /// As the terminal shows it.
    pub(crate) table: &'a str,
}

impl Plot<'_> {
    /// The values need be no numbers, so they are evenly spaced.
    fn share(&self, position: usize) -> f64 {
        (position as f64 + 0.5) / self.values.len() as f64
    }

    fn chart(&self, Chart { title, series }: &Chart) -> String {
        let peak =
            series.iter().flatten().flatten().fold(1.0, |peak, it| it.max(peak)).ceil() as u64;
        let step = round_up(peak.div_ceil(4));
        let top = peak.next_multiple_of(step);
        let levels = (0..=top / step)
            .map(|it| AREA.level((it * step) as f64 / top as f64, &count(it * step)));
        let ticks =
            self.values.iter().enumerate().map(|(at, value)| AREA.tick(self.share(at), value));
        let mut svg: String = levels.chain(ticks).collect();
        for (tone, (figures, name)) in series.iter().zip(&self.names).enumerate() {
            let (mut path, mut dots, mut joined) = (String::new(), String::new(), false);
            for (at, figure) in figures.iter().enumerate() {
                if let Some(figure) = figure {
                    let (x, y) = (AREA.x(self.share(at)), AREA.y(figure / top as f64));
                    path += &format!("{}{x:.1} {y:.1}", if joined { "L" } else { "M" });
                    dots += &format!(
                        r#"<circle cx="{x:.1}" cy="{y:.1}" r="3"><title>{}: {figure:.1}</title></circle>"#,
                        markup(name)
                    );
                }
                joined = figure.is_some();
            }
            svg += &format!(r#"<g class="series t{}"><path d="{path}"/>{dots}</g>"#, tone % TONES);
        }
        format!(
            r#"<div class="wide"><svg class="chart" viewBox="0 0 920 236" role="img" aria-label="{title}">{svg}</svg></div>"#
        )
    }

    pub(crate) fn page(&self) -> String {
        let entries =
            (0..).zip(&self.names).map(|(at, name)| (format!("t{}", at % TONES), markup(name)));
        let entries = Vec::from_iter(entries);
        let legend = legend(&Vec::from_iter(entries.iter().map(|(tone, name)| (&**tone, &**name))));
        let ok = self.failures.is_empty();
        let headline = if ok { "Every round passed the check" } else { "Some rounds failed" };
        let mut body = banner(ok, headline, &self.failures, &[]);
        for (at, chart) in self.charts.iter().enumerate() {
            let heading = format!("{}, by {}", chart.title, markup(self.key));
            body +=
                &section(&format!("chart{at}"), &heading, &(legend.clone() + &self.chart(chart)));
        }
        body += &section(
            "figures",
            "Figures",
            &format!("<pre class=\"wide\">{}</pre>", markup(self.table)),
        );
        document(&self.names.join(", "), self.about, &body)
    }
}
