//! `exec`.

use std::ffi::OsString;
use std::process::{self, Command};
use std::sync::Arc;

use clap::Args;
use paxlab_nic::internal::during;
use signal_hook::consts::{SIGINT, SIGQUIT};

use crate::backend::Backend;
use crate::base::error::{Result, bad_input};
use crate::real::client::RealLab;
use crate::real::sys::namespace::join_node;
use crate::real::sys::process::{exit_code, tie_to_us};

/// Run a command in a node's network, where node names resolve, and pass on its exit status
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  paxlab exec proposer1 -- ping -c 1 learner1")]
pub(crate) struct Exec {
    /// Whose network
    pub(super) node: String,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

impl Exec {
    pub(super) fn run(self, lab: Option<&str>) -> Result {
        let lab = RealLab::pick(lab)?;
        let node = lab.topology().find(&self.node)?.id;
        lab.visit(node)?;
        let (controller, network) = lab.namespace(node)?;
        join_node(controller, &network)?;
        // The terminal sends these to the command too, which decides what they mean.
        for signal in [SIGINT, SIGQUIT] {
            signal_hook::flag::register(signal, Arc::default())
                .map_err(during("watch for signals"))?;
        }
        let status = tie_to_us(Command::new(&self.command[0]).args(&self.command[1..])).status();
        let status = status.map_err(|error| {
            bad_input(format_args!("cannot run {}: {error}", self.command[0].display()))
        })?;
        process::exit(exit_code(status))
    }
}
