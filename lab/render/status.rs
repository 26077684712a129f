//! A lab's status, as tables.

use super::Output;
use crate::backend::status::{LabStatus, NodeStatus};
use crate::base::error::Result;
use crate::base::show::{self, count};
use crate::topology::Device;

/// The counters that say at a glance what a node has been doing, with their labels.
const HEADLINES: [(&str, &str); 7] = [
    ("acknowledged", "acknowledged"),
    ("unknown", "unknown"),
    ("stamped", "stamped"),
    ("repaired", "repaired"),
    ("sent_2b", "voted"),
    ("executed", "executed"),
    ("forwarded", "forwarded"),
];

fn row(status: &LabStatus, node: &NodeStatus) -> String {
    let mut roles: Vec<String> = node.roles.iter().map(ToString::to_string).collect();
    let is_server = node.device == Device::Server && node.counters.contains_key("stamped");
    let marks = [
        (is_server, "server"),
        (node.standby, "standby"),
        (status.leader.as_ref() == Some(&node.name), "leader"),
        (node.voting == Some(false), "not voting"),
    ];
    roles.extend(marks.iter().filter(|mark| mark.0).map(|mark| mark.1.into()));
    let counted = |name: &str, label: &str| {
        node.counters.get(name).filter(|n| **n > 0).map(|n| format!("{label} {}", count(*n)))
    };
    let log = node.applied.map(|applied| format!("log to {}", count(applied.0)));
    let work: Vec<String> = log
        .into_iter()
        .chain(HEADLINES.iter().filter_map(|(name, label)| counted(name, label)))
        .collect();
    let drops: Vec<String> = node
        .counters
        .keys()
        .filter_map(|name| counted(name, name.strip_prefix("drop_")?))
        .collect();
    let list = |items: Vec<String>| if items.is_empty() { "-".into() } else { items.join(", ") };
    format!(
        "{}\t{}\t{}\t{}\t{}\t{}",
        node.name,
        roles.join(", "),
        node.state,
        node.address,
        list(work),
        list(drops)
    )
}

pub(super) fn print(out: &mut Output<'_>, status: &LabStatus) -> Result {
    if out.json {
        return out.print(&status, "");
    }
    let leader = match (&status.leader, status.term) {
        (Some(leader), Some(term)) if term.0 > 0 => format!("{leader} leads term {term}"),
        (Some(leader), _) => format!("{leader} stamps, with no elections"),
        _ => "no leader".into(),
    };
    let datapath = format!("{:?}", status.datapath).to_lowercase();
    writeln!(out.to, "{}: {leader}; quorum {}; {datapath} datapath\n", status.name, status.quorum)?;
    let heading = "NODE\tROLES\tSTATE\tADDRESS\tWORK\tDROPS".to_owned();
    show::table(
        out.to,
        &[heading]
            .into_iter()
            .chain(status.nodes.iter().map(|node| row(status, node)))
            .collect::<Vec<_>>(),
    )?;
    let ports = status.nodes.iter().map(|node| {
        let peers: Vec<String> =
            node.interfaces.iter().map(|link| format!("{} {}", link.port, link.peer)).collect();
        format!("  {}\t{}", node.name, peers.join(", "))
    });
    writeln!(out.to, "\nlinks, by port number (port 1 is eth0):")?;
    show::table(out.to, &ports.collect::<Vec<_>>())?;
    let notes = status
        .nodes
        .iter()
        .filter_map(|node| Some(format!("{}: {}", node.name, node.note.as_ref()?)));
    for (title, lines) in [("faults", status.fault_lines()), ("notes", notes.collect())] {
        if !lines.is_empty() {
            writeln!(out.to, "\n{title}:\n  {}", show::message(&lines.join("\n  ")))?;
        }
    }
    Ok(())
}
