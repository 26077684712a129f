//! Starting someone's own program in a node's place.

use std::path::Path;
use std::process::Command;

use crate::real::sys::mounts::as_node;
use crate::topology::{Node, Topology, interface};

/// A command line with its placeholders filled in.
pub(super) fn command(
    topology: &Topology,
    node: &Node,
    words: &[String],
    config: &Path,
    run_dir: &Path,
) -> Command {
    let values = [
        ("{name}", node.name.clone()),
        ("{id}", node.id.to_string()),
        ("{address}", node.id.ip().to_string()),
        ("{config}", config.display().to_string()),
        ("{run_dir}", run_dir.display().to_string()),
    ];
    let ports = || 0..node.peers.len();
    let lists: [(&str, Vec<String>); 3] = [
        ("{interfaces}", ports().map(interface).collect()),
        (
            "{bmv2_interfaces}",
            ports()
                .flat_map(|port| ["-i".into(), format!("{}@{}", port + 1, interface(port))])
                .collect(),
        ),
        ("{peers}", node.peers.iter().map(|peer| topology.name_of(*peer).into()).collect()),
    ];
    let expand = |word: &String| match lists.iter().find(|(name, _)| name == word) {
        Some((_, list)) => list.clone(),
        None => {
            let joined = lists.iter().map(|(name, list)| (*name, list.join(" ")));
            vec![
                values
                    .iter()
                    .cloned()
                    .chain(joined)
                    .fold(word.clone(), |word, (name, value)| word.replace(name, &value)),
            ]
        }
    };
    let mut words = words.iter().flat_map(expand);
    let program = words.next().unwrap_or_default();
    let mut command = Command::new(if program.contains('/') {
        topology.folder.join(program)
    } else {
        program.into()
    });
    command.args(words).current_dir(&topology.folder);
    as_node(&mut command, &node.name);
    command
}

/// Whether anything in the calling thread's network namespace has a bound socket.
pub(super) fn has_socket() -> bool {
    let lines = |table: &str| {
        std::fs::read_to_string(format!("/proc/thread-self/net/{table}")).unwrap_or_default()
    };
    // A packet socket's "R" column says whether it receives yet; the shaper's never do.
    let receiving = lines("packet").lines().any(|line| line.split_whitespace().nth(5) == Some("1"));
    receiving || ["udp", "tcp"].iter().any(|table| lines(table).lines().count() > 1)
}
