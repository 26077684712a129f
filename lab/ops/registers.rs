//! Reading a switch's registers.

use paxlab_switch::internal::Contents;
use paxlab_wire::internal::{Instance, NodeId};

use super::{Reply, Sink};
use crate::backend::Backend;
use crate::base::error::{Result, bad_input};
use crate::topology::{Node, Topology};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Registers {
    pub(crate) node: String,
    /// By default the newest ones.
    pub(crate) instance: Option<u64>,
}

pub(crate) struct Reading<'a> {
    pub(crate) node: &'a Node,
    pub(crate) value_bytes: usize,
    pub(crate) only: Option<Instance>,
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
            node => Ok(node.id),
        }
    }

    pub(super) fn run(self, lab: &mut dyn Backend, sink: &mut dyn Sink) -> Result {
        let (id, only) = (self.switch(lab.topology())?, self.instance.map(Instance));
        let (contents, topology) = (lab.registers(id, only)?, lab.topology());
        let value_bytes = topology.params.layout.value_bytes;
        sink.take(Reply::Registers(&Reading {
            node: topology.node(id),
            value_bytes,
            only,
            contents,
        }))
    }
}
