//! A scene as DOT or Mermaid. Switches are shaded and servers white, as in the paper.

use super::scene::Scene;
use crate::base::show;
use crate::topology::Node;

const SHADE: &str = "#d0d0d0";
const FAULT: &str = "#c62828";

fn fill(node: &Node) -> &'static str {
    if node.forwards() { SHADE } else { "white" }
}

fn label(scene: &Scene, node: &Node) -> Vec<String> {
    [vec![node.name.clone()], scene.captions(node)].concat()
}

fn dot_string(lines: &[String]) -> String {
    let escape = |line: &String| show::message(line).replace('\\', "\\\\").replace('"', "\\\"");
    format!("\"{}\"", lines.iter().map(escape).collect::<Vec<_>>().join("\\n"))
}

pub(crate) fn dot(scene: &Scene) -> String {
    let (topology, quoted) = (&scene.topology, |name: &str| dot_string(&[name.into()]));
    let mut lines = vec![
        format!("graph {} {{", quoted(&topology.name)),
        "  graph [rankdir=LR, ranksep=1.1, nodesep=0.5];".into(),
        "  node [shape=box, style=filled, fontname=Helvetica];".into(),
        "  edge [fontname=Helvetica, fontsize=10, labeldistance=1.4];".into(),
    ];
    for node in topology.in_file_order() {
        let (name, label, fill) = (quoted(&node.name), dot_string(&label(scene, node)), fill(node));
        let trouble = scene.trouble(node).map_or(String::new(), |_| {
            format!(", style=\"filled,dashed\", color=\"{FAULT}\", fontcolor=\"{FAULT}\"")
        });
        lines.push(format!("  {name} [label={label}, fillcolor=\"{fill}\"{trouble}];"));
    }
    for ends in scene.links() {
        let ([a, b], [tail, head]) =
            (ends.map(|end| quoted(topology.name_of(end))), scene.ports(ends));
        let (mut style, faults) =
            (format!("taillabel={tail}, headlabel={head}"), scene.link_faults(ends));
        if !faults.is_empty() {
            style += &format!(
                ", label={}, color=\"{FAULT}\", fontcolor=\"{FAULT}\"",
                dot_string(&faults)
            );
        }
        style.extend(scene.is_cut(ends).then_some(", style=dashed"));
        lines.push(format!("  {a} -- {b} [{style}];"));
    }
    lines.join("\n") + "\n}"
}

/// Mermaid reads Markdown and HTML even in quotes, so all but plain characters become entities.
fn mermaid_string(lines: &[String]) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || " ,.:-%".contains(c);
    let escape = |c: char| if plain(c) { c.into() } else { format!("#{};", c as u32) };
    let lines: Vec<String> = lines.iter().map(|line| line.chars().map(escape).collect()).collect();
    format!("\"{}\"", lines.join("<br>"))
}

pub(crate) fn mermaid(scene: &Scene) -> String {
    let mut lines = vec![
        "flowchart LR".into(),
        format!("  classDef switch fill:{SHADE},stroke:black,color:black"),
        "  classDef server fill:white,stroke:black,color:black".into(),
    ];
    // Numbers stand for the names, since a name such as `end` is a keyword.
    for node in scene.topology.in_file_order() {
        let (id, class) = (node.id, if node.forwards() { "switch" } else { "server" });
        lines.push(format!("  n{id}[{}]:::{class}", mermaid_string(&label(scene, node))));
        if scene.trouble(node).is_some() {
            lines.push(format!("  style n{id} stroke:{FAULT},color:{FAULT},stroke-dasharray:4"));
        }
    }
    for (index, ends) in scene.links().enumerate() {
        let ([a, b], [tail, head], faults) = (ends, scene.ports(ends), scene.link_faults(ends));
        // Mermaid has no labels at a link's ends.
        let label = mermaid_string(&[&[format!("{tail}:{head}")], &faults[..]].concat());
        let line = if scene.is_cut(ends) { "-.-" } else { "---" };
        lines.push(format!("  n{a} {line}|{label}| n{b}"));
        if !faults.is_empty() {
            lines.push(format!("  linkStyle {index} stroke:{FAULT}"));
        }
    }
    lines.join("\n")
}
