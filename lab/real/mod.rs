//! A lab in namespaces: its controller and nodes, and how other processes start and reach it.

pub(crate) mod client;
pub(crate) mod controller;
pub(crate) mod launch;
pub(crate) mod node;
pub(crate) mod script;
mod sockets;
pub(crate) mod standalone;
pub(crate) mod sys;
