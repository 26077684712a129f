//! A lab's status, as tables.

use std::io;

use paxlab_wire::internal::Protocol;

use super::Output;
use crate::backend::status::{LabStatus, NodeStatus};
use crate::base::error::Result;
use crate::base::show::{self, count, counted};
use crate::topology::Device;

/// The counters that say at a glance what a node has been doing, with their labels.
const HEADLINES: [(&str, &str); 12] = [
    ("acknowledged", "acknowledged"),
    ("unknown", "unknown"),
    ("stamped", "stamped"),
    ("repaired", "repaired"),
    ("sent_2b", "voted"),
    ("decided", "decided"),
    ("executed", "executed"),
    ("fast_decisions", "fast"),
    ("slow_decisions", "slow"),
    ("collisions", "collisions"),
    ("rollbacks", "rollbacks"),
    ("forwarded", "forwarded"),
];

/// What the node is, what it has done, and what it has dropped.
fn row(status: &LabStatus, node: &NodeStatus) -> (String, [Vec<String>; 2]) {
    let mut roles: Vec<String> = node.roles.iter().map(ToString::to_string).collect();
    let is_server = node.device == Device::Server && node.counters.contains_key("stamped");
    let marks = [
        (is_server, "server"),
        (node.standby, "standby"),
        (status.leader.as_ref() == Some(&node.name), "leader"),
        (node.voting == Some(false), "not voting"),
    ];
    roles.extend(marks.iter().filter(|mark| mark.0).map(|mark| mark.1.into()));
    let nonzero = |name: &str, label: &str| {
        node.counters.get(name).filter(|n| **n > 0).map(|n| format!("{label} {}", count(*n)))
    };
    let log = node.applied.map(|applied| format!("log to {}", count(applied.0)));
    let work: Vec<String> = log
        .into_iter()
        .chain(HEADLINES.iter().filter_map(|(name, label)| nonzero(name, label)))
        .collect();
    let drops: Vec<String> = node
        .counters
        .keys()
        .filter_map(|name| nonzero(name, name.strip_prefix("drop_")?))
        .collect();
    (
        format!("{}\t{}\t{}\t{}", node.name, roles.join(", "), node.state, node.address),
        [work, drops],
    )
}

/// The terminal's. A scenario's step is matched against text, so its lines are never broken.
fn width(out: &Output<'_>) -> usize {
    let declared = std::env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok());
    let columns = terminal_size::terminal_size_of(io::stdout()).map(|(width, _)| width.0.into());
    if out.progress { columns.or(declared).unwrap_or(80) } else { usize::MAX }
}

/// Labels, each with its items beside it on as many lines as they need. Empty ones are left out.
fn section(
    out: &mut Output<'_>,
    title: &str,
    mut rows: Vec<(String, Vec<String>)>,
    separator: &str,
) -> Result {
    rows.retain(|row| !row.1.is_empty());
    let Some(margin) = rows.iter().map(|row| row.0.len() + 3).max() else { return Ok(()) };
    let margin = if rows[0].0.is_empty() { 1 } else { margin };
    writeln!(out.to, "\n{title}:")?;
    for (label, items) in rows {
        let mut line = format!("{:margin$}", format!("  {label}").trim_end());
        for (at, item) in items.iter().enumerate() {
            let item = show::message(item) + if at + 1 < items.len() { separator } else { "" };
            if at > 0 && line.chars().count() + 1 + item.chars().count() > width(out) {
                writeln!(out.to, "{}", std::mem::replace(&mut line, " ".repeat(margin.max(3))))?;
            }
            line += &format!(" {item}");
        }
        writeln!(out.to, "{line}")?;
    }
    Ok(())
}

fn print_nodes(out: &mut Output<'_>, status: &LabStatus) -> Result {
    const HEADING: &str = "NODE\tROLES\tSTATE\tADDRESS";
    let rows: Vec<_> = status.nodes.iter().map(|node| row(status, node)).collect();
    let list = |items: &[String]| if items.is_empty() { "-".into() } else { items.join(", ") };
    let whole =
        rows.iter().map(|(node, [work, drops])| format!("{node}\t{}\t{}", list(work), list(drops)));
    let mut table = Vec::new();
    show::table(
        &mut table,
        &Vec::from_iter([format!("{HEADING}\tWORK\tDROPS")].into_iter().chain(whole)),
    )?;
    if table.split(|byte| *byte == b'\n').all(|line| line.len() <= width(out)) {
        return Ok(out.to.write_all(&table)?);
    }
    show::table(
        out.to,
        &Vec::from_iter([HEADING.into()].into_iter().chain(rows.iter().map(|row| row.0.clone()))),
    )?;
    ["work", "drops"].into_iter().enumerate().try_for_each(|(at, title)| {
        let counters = status
            .nodes
            .iter()
            .zip(&rows)
            .map(|(node, row)| (node.name.clone(), row.1[at].clone()));
        section(out, title, counters.collect(), ",")
    })
}

pub(super) fn print(out: &mut Output<'_>, status: &LabStatus) -> Result {
    if out.json {
        return out.print(&status, "");
    }
    let leader = match (&status.leader, status.term) {
        (Some(leader), Some(term)) if status.protocol.has_fast_terms() => {
            format!(
                "{leader} leads term {term}, a {} one",
                if term.is_fast() { "fast" } else { "classic" }
            )
        }
        (Some(leader), Some(term)) if term.0 > 0 => format!("{leader} leads term {term}"),
        (Some(leader), _) if status.protocol == Protocol::Netpaxos => format!("{leader} orders"),
        (Some(leader), _) => format!("{leader} stamps, with no elections"),
        _ if status.is_partial() => "no leader here".into(),
        _ => "no leader".into(),
    };
    let datapath = format!("{:?}", status.datapath).to_lowercase();
    let mut quorum = format!("quorum {}", status.quorum);
    quorum.extend(status.fast_quorum.map(|size| format!(", fast quorum {size}")));
    quorum
        .extend((!status.protocol.is_classic()).then(|| format!("; protocol {}", status.protocol)));
    writeln!(out.to, "{}: {leader}; {quorum}; {datapath} datapath\n", status.name)?;
    print_nodes(out, status)?;
    let ports = status.nodes.iter().map(|node| {
        (
            node.name.clone(),
            node.interfaces.iter().map(|link| format!("{} {}", link.port, link.peer)).collect(),
        )
    });
    section(out, "links, by port number (port 1 is eth0)", ports.collect(), ",")?;
    let full = status.link_drops.iter().filter(|link| link.drops.queue > 0);
    let full = full.map(|it| {
        format!(
            "{} -> {}: {} found its queue full",
            it.from,
            it.to,
            counted(it.drops.queue, "frame")
        )
    });
    let overrun = (status.shaper_overruns > 0).then(|| {
        format!(
            "{} on slow or faulty links came too fast for the lab to shape",
            counted(status.shaper_overruns, "frame")
        )
    });
    let notes = status
        .nodes
        .iter()
        .filter_map(|node| Some(format!("{}: {}", node.name, node.note.as_ref()?)));
    let texts = [
        ("faults", status.fault_lines()),
        ("other losses", full.chain(overrun).collect()),
        (
            "notes",
            notes.chain(status.check.iter().map(|note| format!("the check {note}"))).collect(),
        ),
    ];
    texts.into_iter().try_for_each(|(title, lines)| {
        let words = |line: &String| (String::new(), line.split(' ').map(String::from).collect());
        section(out, title, lines.iter().map(words).collect(), "")
    })
}
