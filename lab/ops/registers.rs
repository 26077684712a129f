//! Reading a switch's registers.

use paxlab_p4::internal::find_name;
use paxlab_switch::internal::Contents;
use paxlab_wire::internal::{Instance, NodeId};

use super::{Reply, Sink};
use crate::backend::Backend;
use crate::base::error::{Result, bad_input};
use crate::topology::{Node, Topology};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Registers {
    pub(crate) node: String,
    /// One of a P4 program's arrays.
    pub(crate) name: Option<String>,
    /// By default the newest ones.
    pub(crate) instance: Option<u64>,
}

pub(crate) struct Reading<'a> {
    pub(crate) node: &'a Node,
    pub(crate) value_bytes: usize,
    pub(crate) only: Option<Instance>,
    /// Whether one array was asked for.
    pub(crate) by_name: bool,
    pub(crate) contents: Contents,
}

impl Registers {
    pub(super) fn switch(&self, topology: &Topology) -> Result<NodeId> {
        match topology.find(&self.node)? {
            node if node.program.is_some() => Err(bad_input(format_args!(
                "{} runs a command, which keeps its own state",
                node.name
            ))),
            node if !node.has_pipeline() => Err(bad_input(format_args!(
                "{} is a {}, and has no registers; name a coordinator or an acceptor",
                node.name, node.roles[0]
            ))),
            node if node.p4.is_none() && self.name.is_some() => Err(bad_input(format_args!(
                "{} runs no P4 program, so its registers have no names",
                node.name
            ))),
            node => Ok(node.id),
        }
    }

    pub(super) fn run(self, lab: &mut dyn Backend, sink: &mut dyn Sink) -> Result {
        let (id, only) = (self.switch(lab.topology())?, self.instance.map(Instance));
        let (mut contents, topology) = (lab.registers(id, only)?, lab.topology());
        if let Some(name) = &self.name {
            let at = find_name("register", name, contents.arrays.iter().map(|it| &it.name[..]));
            contents.arrays = vec![contents.arrays.swap_remove(at.map_err(bad_input)?)];
        }
        let value_bytes = topology.params.layout.value_bytes;
        sink.take(Reply::Registers(&Reading {
            node: topology.node(id),
            value_bytes,
            only,
            by_name: self.name.is_some(),
            contents,
        }))
    }
}
