//! The entries that tell `p4/paxos.p4` its place in the topology.

use paxlab_wire::internal::{Config, NodeId, Port};

use super::link::number;

/// The switch's own multicast groups. The next after each also makes copies.
const ACCEPTORS: usize = 1;
const LEARNERS: usize = 3;
const FIRST_TREE: usize = 5;

#[derive(Default)]
struct Commands {
    lines: Vec<String>,
    nodes: usize,
}

impl Commands {
    /// A replica with a node's id is the copy for that node.
    fn group(&mut self, group: usize, ports: &[Port], copies: impl Iterator<Item = NodeId>) {
        let ports = Vec::from_iter(ports.iter().map(|port| number(*port).to_string())).join(" ");
        let tree = (!ports.is_empty()).then(|| format!("0 {ports}"));
        self.lines.push(format!("mc_mgrp_create {group}"));
        for node in tree.into_iter().chain(copies.map(|node| format!("{node} 0"))) {
            self.lines
                .push(format!("mc_node_create {node}\nmc_node_associate {group} {}", self.nodes));
            self.nodes += 1;
        }
    }
}

/// As commands of `simple_switch_CLI`.
pub(super) fn commands(config: &Config) -> String {
    let (Config { id, params, members, .. }, tables) =
        (config, config.tables.clone().unwrap_or_default());
    let (accepts, coordinates) = (members.is_acceptor(*id), members.coordinators.contains(id));
    let is_standby = members.standby.contains(id);
    let roles = [coordinates, accepts, is_standby, !tables.forward.is_empty()];
    let roles = roles.map(|role| u8::from(role).to_string()).join(" ");
    let (requests, window) = (number(tables.requests.unwrap_or(Port::LOCAL)), params.window);
    let mut all = Commands::default();
    let slot_mask = window.next_power_of_two() - 1;
    all.lines.push(format!(
        "table_set_default identity identify {id} {roles} {requests} {window} {slot_mask}"
    ));
    for coordinator in &members.coordinators {
        all.lines.push(format!("table_add coordinators NoAction {coordinator} =>"));
    }
    for (port, it) in (1..).zip(&config.ports) {
        for (is_answer, sender) in [(0, it.phases_of), (1, it.votes_of)] {
            all.lines.extend(
                sender.map(|it| format!("table_add senders sent_by {port} {is_answer} => {it}")),
            );
        }
    }

    let itself = (accepts && !is_standby).then_some(*id);
    let own = [
        (ACCEPTORS, coordinates, &tables.phases, itself),
        (LEARNERS, accepts, &tables.votes, None),
    ];
    for (group, _, trees, always) in own.into_iter().filter(|it| it.1) {
        let ports = trees.get(id).map_or(&[][..], Vec::as_slice);
        let receivers = if group == ACCEPTORS {
            members.each_acceptor().collect()
        } else {
            members.learners.clone()
        };
        all.group(group, ports, always.into_iter());
        all.group(group + 1, ports, receivers.into_iter());
    }
    let phases = tables.phases.iter().map(|tree| (tree, 0, itself));
    let trees = phases.chain(tables.votes.iter().map(|tree| (tree, 1, None)));
    for (group, ((sender, ports), is_answer, copy)) in
        (FIRST_TREE..).zip(trees.filter(|it| it.0.0 != id))
    {
        all.lines.push(format!("table_add trees pass_on {sender} {is_answer} => {group}"));
        all.group(group, ports, copy.into_iter());
    }
    all.lines.join("\n") + "\n"
}
