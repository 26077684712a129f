//! A checked topology: the graph, and nothing of how it runs.

mod channel;
mod command;
pub(crate) mod file;
mod impairment;
mod links;
pub(crate) mod p4;
pub(crate) mod plan;
pub(crate) mod protocol;
mod settings;
pub(crate) mod shapes;
pub(crate) mod source;
#[cfg(test)]
mod tests;
mod timers;
mod validate;

use std::path::PathBuf;
use std::time::Duration;

use paxlab_wire::internal::{Members, NodeId, Params};

use crate::base::error::{Result, bad_input};
use crate::base::input::suggest;
pub(crate) use channel::{Channel, Transmitter};
pub(crate) use file::{App, Datapath, Device, Role, Target};
pub(crate) use impairment::Impairment;
use p4::P4;
pub(crate) use settings::LEAST_KEPT;
pub(crate) use validate::{check_name, check_ours};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Topology {
    pub(crate) name: String,
    pub(crate) app: App,
    pub(crate) datapath: Datapath,
    pub(crate) params: Params,
    pub(crate) members: Members,
    /// By id.
    pub(crate) nodes: Vec<Node>,
    /// The nodes in the file's order.
    pub(crate) listed: Vec<NodeId>,
    pub(crate) links: Vec<Link>,
    /// What is allowed, but will not work as its author may think.
    pub(crate) warnings: Vec<String>,
    /// Where nodes' commands run.
    pub(crate) folder: PathBuf,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Node {
    pub(crate) id: NodeId,
    pub(crate) name: String,
    pub(crate) roles: Vec<Role>,
    pub(crate) device: Device,
    pub(crate) standby: bool,
    pub(crate) program: Option<Program>,
    pub(crate) p4: Option<P4>,
    /// The node at the other end of each port.
    pub(crate) peers: Vec<NodeId>,
}

/// What runs in place of a built-in node.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Program {
    pub(crate) command: Vec<String>,
    pub(crate) ready: Option<Vec<String>>,
    pub(crate) ready_timeout: Duration,
    pub(crate) setup: Option<Vec<String>>,
}

/// What a command's arguments may name in braces. The last three are lists.
pub(crate) const PLACEHOLDERS: [&str; 8] =
    ["name", "id", "address", "config", "run_dir", "interfaces", "bmv2_interfaces", "peers"];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Link {
    pub(crate) ends: [NodeId; 2],
    /// From the first end, and from the second.
    pub(crate) directions: [Direction; 2],
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Direction {
    pub(crate) channel: Channel,
    /// What the file declares. It is in force as a fault is, and `heal` removes it.
    pub(crate) impairment: Impairment,
}

impl Node {
    pub(crate) fn is(&self, role: Role) -> bool {
        self.roles.contains(&role)
    }

    pub(crate) fn forwards(&self) -> bool {
        self.device == Device::Switch
    }

    pub(crate) fn has_pipeline(&self) -> bool {
        self.is(Role::Coordinator) || self.is(Role::Acceptor) || self.is(Role::Switch)
    }

    /// Whether its process, if it has one, cannot be relied on to send hellos.
    pub(crate) fn needs_router(&self) -> bool {
        self.program.is_some() || self.is(Role::Host)
    }

    /// Whether someone's own code handles its frames.
    pub(crate) fn is_foreign(&self) -> bool {
        self.program.is_some() || self.p4.as_ref().is_some_and(|p4| p4.program != p4::SHIPPED)
    }

    /// Then its registers end with its process, and every restart is a wipe.
    pub(crate) fn is_on_bmv2(&self) -> bool {
        self.p4.as_ref().is_some_and(|p4| p4.target == Target::Bmv2)
    }

    pub(crate) fn has_process(&self) -> bool {
        self.program.is_some() || !self.is(Role::Host)
    }

    /// Whether it is paxlab's own code, built in or as a library, and so answers on a socket.
    pub(crate) fn answers(&self) -> bool {
        let takes_config =
            |program: &Program| program.command.iter().any(|word| word.contains("{config}"));
        !self.is(Role::Host) && self.program.as_ref().is_none_or(takes_config)
    }
}

/// The name of the interface at `port`, from 0.
pub(crate) fn interface(port: usize) -> String {
    format!("eth{port}")
}

impl Topology {
    pub(crate) fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.index()]
    }

    pub(crate) fn name_of(&self, id: NodeId) -> &str {
        &self.node(id).name
    }

    pub(crate) fn in_file_order(&self) -> impl Iterator<Item = &Node> {
        self.listed.iter().map(|id| self.node(*id))
    }

    pub(crate) fn find(&self, name: &str) -> Result<&Node> {
        self.nodes.iter().find(|node| node.name == name).ok_or_else(|| {
            let advice = suggest(name, self.in_file_order().map(|node| node.name.as_str()));
            bad_input(format_args!("unknown node `{name}`; {advice}"))
        })
    }

    pub(crate) fn find_with(&self, role: Role, name: &str) -> Result<&Node> {
        let node = self.find(name)?;
        let with_role =
            self.in_file_order().filter(|node| node.is(role)).map(|node| node.name.as_str());
        if node.is(role) {
            Ok(node)
        } else {
            Err(bad_input(format_args!("{name} is no {role}; {}", suggest("", with_role))))
        }
    }

    /// Each direction of each link, after its sending and its receiving end.
    pub(crate) fn directions(&self) -> impl Iterator<Item = ([NodeId; 2], Direction)> {
        self.links.iter().flat_map(|Link { ends: [a, b], directions }| {
            [[*a, *b], [*b, *a]].into_iter().zip(*directions)
        })
    }

    /// Whether one end is a host with no other link, so that there is no way around it.
    pub(crate) fn is_stub(&self, ends: [NodeId; 2]) -> bool {
        ends.iter()
            .map(|end| self.node(*end))
            .any(|end| end.peers.len() == 1 && !end.has_pipeline())
    }

    /// The port of `from` that leads to its neighbour `to`.
    pub(crate) fn port(&self, from: NodeId, to: NodeId) -> Option<usize> {
        self.node(from).peers.iter().position(|peer| *peer == to)
    }
}
