//! A scene as SVG, in columns from the proposers to the learners.

use std::collections::BTreeMap;

use paxlab_wire::internal::NodeId;

use crate::base::show::markup;
use crate::observe::scene::Scene;

const NODE_HEIGHT: f64 = 44.0;
const ROW: f64 = 66.0;
const GAP: f64 = 110.0;
const MARGIN: f64 = 24.0;
/// How many long links can run side by side, above the nodes and again below.
const LANES: usize = 4;
/// About the width of a character in a name, and in a caption.
const LETTER: [f64; 2] = [8.6, 6.4];

struct Grid {
    node_width: f64,
    width: f64,
    height: f64,
    /// Each node's column, and the height of its middle.
    places: BTreeMap<NodeId, (usize, f64)>,
}

impl Grid {
    fn new(scene: &Scene) -> Grid {
        let (mut columns, mut text_width) = (BTreeMap::<usize, Vec<NodeId>>::new(), 80.0_f64);
        for node in scene.topology.in_file_order() {
            columns.entry(scene.rank(node)).or_default().push(node.id);
            let caption = scene.captions(node).join(", ").len() as f64 * LETTER[1];
            text_width = text_width.max(node.name.len() as f64 * LETTER[0]).max(caption);
        }
        let height = columns.values().map(Vec::len).max().unwrap_or(0) as f64 * ROW + 2.0 * MARGIN;
        let places = columns.values().enumerate().flat_map(|(column, nodes)| {
            let top = (height - (nodes.len() - 1) as f64 * ROW) / 2.0;
            nodes
                .iter()
                .zip(0..)
                .map(move |(node, row)| (*node, (column, top + f64::from(row) * ROW)))
        });
        let node_width = text_width.ceil() + 24.0;
        let width = columns.len() as f64 * (node_width + GAP) - GAP + 2.0 * MARGIN;
        Grid { node_width, width, height, places: places.collect() }
    }

    fn left(&self, column: usize) -> f64 {
        MARGIN + column as f64 * (self.node_width + GAP)
    }

    /// A link's path, which keeps clear of every other node.
    fn path(&self, ends: [NodeId; 2], lanes_used: &mut [usize; 2]) -> String {
        let ends = ends.map(|end| self.places[&end]);
        let ([(first, from), (last, to)], bend) = (ends, GAP / 2.0);
        let start = self.left(first) + self.node_width;
        let cross = |from: f64, to: f64| format!("c{bend} 0 {bend} {0} {GAP} {0}", to - from);
        let rest = match last - first {
            0 => format!("c{MARGIN} 0 {MARGIN} {0} 0 {0}", to - from),
            1 => cross(from, to),
            _ => {
                let side = usize::from(from + to > self.height);
                let edge = MARGIN - (lanes_used[side] % LANES * 6) as f64;
                lanes_used[side] += 1;
                let lane = [edge, self.height - edge][side];
                format!("{}H{}{}", cross(from, lane), self.left(last) - GAP, cross(lane, to))
            }
        };
        format!("M{start} {from}{rest}")
    }
}

pub(super) fn svg(scene: &Scene) -> String {
    let (topology, grid) = (&scene.topology, Grid::new(scene));
    let Grid { node_width, width, height, .. } = grid;
    let mut svg = format!(
        r#"<svg class="diagram" viewBox="0 0 {width} {height}" width="{width}" role="img" aria-label="The topology">"#
    );
    let mut lanes_used = [0; 2];
    for ends in scene.links() {
        let ([a, b], [a_port, b_port]) = (ends.map(|end| topology.name_of(end)), scene.ports(ends));
        let faults = scene.link_faults(ends);
        let class = if scene.is_cut(ends) {
            " cut"
        } else if faults.is_empty() {
            ""
        } else {
            " impaired"
        };
        let title = [vec![format!("{a} port {a_port} to {b} port {b_port}")], faults].concat();
        let (path, title) = (grid.path(ends, &mut lanes_used), markup(&title.join("; ")));
        svg += &format!(r#"<path class="link{class}" d="{path}"><title>{title}</title></path>"#);
    }
    for node in topology.in_file_order() {
        let ((column, y), caption) = (grid.places[&node.id], scene.captions(node).join(", "));
        let (left, top, x) =
            (grid.left(column), y - NODE_HEIGHT / 2.0, grid.left(column) + node_width / 2.0);
        let device = if node.forwards() { "switch" } else { "server" };
        let trouble = scene.trouble(node).map_or("", |_| " stopped");
        let (name, name_y) = (markup(&node.name), if caption.is_empty() { y } else { y - 8.0 });
        svg += &format!(
            r#"<g class="node {device}{trouble}"><rect x="{left}" y="{top}" width="{node_width}" height="{NODE_HEIGHT}" rx="7"/><text x="{x}" y="{name_y}">{name}</text>"#
        );
        svg += &format!(
            r#"<text class="caption" x="{x}" y="{}">{}</text></g>"#,
            y + 10.0,
            markup(&caption)
        );
    }
    svg + "</svg>"
}
