//! A diagram as SVG. Time runs down, in order and not to scale.

use super::{Arrow, Diagram, Mark};
use crate::base::show::markup;

const STYLE: &str = include_str!("style.css");
const TIME_WIDTH: f64 = 84.0;
const TOP: f64 = 58.0;
/// The room for a line of text, and for an arrival, which has none.
const ROW: f64 = 22.0;
const ARRIVAL: f64 = 7.0;
/// About the width of a character.
const LETTER: f64 = 7.6;
const LONGEST_TEXT: usize = 44;

/// What comes first among things at one instant: an arrival sets off the rest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Moment {
    Arrival(usize),
    Fault(usize),
    Sending(usize),
}

fn clip(text: &str) -> String {
    match text.char_indices().nth(LONGEST_TEXT) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// The lines of a note, each about `width` characters long.
fn wrap(note: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in note.split(' ') {
        match lines.last_mut().filter(|line| line.len() + word.len() < width) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(word.into()),
        }
    }
    lines
}

impl Arrow {
    fn class(&self) -> &'static str {
        match &self.kind[..] {
            _ if self.stressed => "stressed",
            "request" | "reply" | "tentative" => "client",
            "2A" => "accept",
            "2B" => "vote",
            _ => "election",
        }
    }

    /// Whether they are copies of one multicast.
    fn goes_with(&self, other: &Arrow) -> bool {
        (self.sent_ns, &self.from, &self.kind) == (other.sent_ns, &other.from, &other.kind)
            && self.detail == other.detail
    }

    fn draw(&self, [x1, y1]: [f64; 2], [x2, y2]: [f64; 2]) -> String {
        let title = [format!("{} to {}: {} {}", self.from, self.to, self.kind, self.detail)];
        let title = Vec::from_iter(title.into_iter().chain(self.lost.clone())).join("; ");
        let (angle, length) = ((y2 - y1).atan2(x2 - x1).to_degrees(), (x2 - x1).hypot(y2 - y1));
        let shape = match self.lost {
            Some(_) => format!(
                r#"<path class="lost" d="M0 0H{0:.0}"/><path class="cross" d="M{0:.0} 0m-4-4l8 8m0-8l-8 8"/>"#,
                length - 14.0
            ),
            None => format!(
                r#"<path d="M0 0H{:.0}"/><path class="head" d="M{length:.0} 0l-8-3v6z"/>"#,
                length - 6.0
            ),
        };
        format!(
            r#"<g class="{}" transform="translate({x1} {y1}) rotate({angle:.2})"><title>{}</title>{shape}</g>"#,
            self.class(),
            markup(&title)
        )
    }
}

impl Diagram {
    fn moments(&self) -> Vec<(u64, Moment)> {
        let mut moments = Vec::new();
        for (at, arrow) in self.arrows.iter().enumerate() {
            moments.push((arrow.sent_ns, Moment::Sending(at)));
            moments.extend(
                (arrow.at_ns > arrow.sent_ns).then_some((arrow.at_ns, Moment::Arrival(at))),
            );
        }
        moments
            .extend(self.marks.iter().zip(0..).map(|(mark, at)| (mark.at_ns, Moment::Fault(at))));
        moments.sort();
        moments
    }

    /// For a page.
    pub(crate) fn svg(&self) -> String {
        let longest = self.lanes.iter().map(|lane| lane.node.len()).max().unwrap_or(0);
        let lane_width = (longest as f64 * LETTER + 16.0).max(76.0).round();
        let lane = |node: &str| {
            let at = self.lanes.iter().position(|lane| lane.node == node)?;
            Some(TIME_WIDTH + (at as f64 + 0.5) * lane_width)
        };
        let right = TIME_WIDTH + self.lanes.len() as f64 * lane_width;
        let moments = self.moments();
        let zero = moments.first().map_or(0, |(at, _)| *at);
        let (mut y, mut rows, mut widest) = (TOP, String::new(), 30);
        let mut row = |y: f64, at: u64, class: &str, word: &str, text: &str| {
            let (ms, text) = ((at - zero) as f64 / 1e6, clip(text));
            widest = widest.max(word.len() + 1 + text.chars().count());
            format!(
                r#"<text class="time" x="{}" y="{y}">{ms:.3} ms</text><text x="{}" y="{y}"><tspan class="{class}">{}</tspan> {}</text>"#,
                TIME_WIDTH - 4.0,
                right + 8.0,
                markup(word),
                markup(&text)
            )
        };
        let mut ends = vec![[0.0; 2]; self.arrows.len()];
        for (at, moment) in moments {
            match moment {
                Moment::Arrival(arrow) => {
                    y += ARRIVAL;
                    ends[arrow][1] = y;
                }
                Moment::Sending(index) => {
                    let arrow = &self.arrows[index];
                    if !self.arrows[..index].last().is_some_and(|last| last.goes_with(arrow)) {
                        y += ROW;
                        let x = lane(&arrow.from).unwrap_or(0.0);
                        rows += &format!(
                            r#"<path class="guide" d="M{x} {y}H{right}"/><circle class="{}" cx="{x}" cy="{y}" r="3"/>"#,
                            arrow.class()
                        );
                        rows += &row(y, at, arrow.class(), &arrow.kind, &arrow.detail);
                    }
                    ends[index] = [y; 2];
                }
                Moment::Fault(mark) => {
                    let Mark { node, text, .. } = &self.marks[mark];
                    y += ROW;
                    rows += &format!(r#"<path class="rule" d="M{TIME_WIDTH} {y}H{right}"/>"#);
                    rows.extend(node.as_deref().and_then(lane).map(|x| {
                        format!(r#"<path class="badge" d="M{x} {y}m0-7l7 7l-7 7l-7-7z"/>"#)
                    }));
                    rows += &row(y, at, "fault", "fault", text);
                }
            }
            rows.extend((!rows.ends_with('\n')).then_some('\n'));
        }
        let (bottom, width) = (y + ROW, (right + 20.0 + widest as f64 * LETTER).round());
        let mut svg = String::new();
        for it in &self.lanes {
            let (x, name) = (lane(&it.node).unwrap_or(0.0), markup(&it.node));
            let trouble = markup(it.trouble.as_deref().unwrap_or_default());
            svg += &format!(
                r#"<path class="lane" d="M{x} {TOP}V{bottom}"/><text class="node" x="{x}" y="28">{name}</text><text class="trouble" x="{x}" y="45">{trouble}</text>"#
            );
            svg.push('\n');
        }
        svg += &rows;
        for (arrow, [from, to]) in self.arrows.iter().zip(ends) {
            let x = |node: &str| lane(node).unwrap_or(0.0);
            svg += &(arrow.draw([x(&arrow.from), from], [x(&arrow.to), to]) + "\n");
        }
        y = bottom;
        for line in self.notes.iter().flat_map(|note| wrap(note, (width / LETTER) as usize - 4)) {
            y += ROW - 4.0;
            svg += &format!("<text x=\"16\" y=\"{y}\">{}</text>\n", markup(&line));
        }
        let height = y + ROW;
        format!(
            "<svg class=\"sequence\" viewBox=\"0 0 {width} {height}\" width=\"{width}\" role=\"img\" aria-label=\"A message diagram\">\n<style>\n{STYLE}</style>\n<rect width=\"{width}\" height=\"{height}\" rx=\"8\"/>\n{svg}</svg>\n"
        )
    }

    /// For a file of its own.
    pub(crate) fn svg_file(&self) -> String {
        self.svg().replacen("<svg", r#"<svg xmlns="http://www.w3.org/2000/svg""#, 1)
    }
}
