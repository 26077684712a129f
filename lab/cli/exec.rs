//! `exec`.

use std::ffi::OsString;
use std::path::Path;
use std::process::{self, Command};
use std::sync::Arc;

use clap::Args;
use paxlab_nic::internal::during;
use signal_hook::consts::{SIGINT, SIGQUIT};

use crate::backend::Backend;
use crate::base::error::{Result, bad_input};
use crate::base::show;
use crate::real::client::RealLab;
use crate::real::script;
use crate::real::sys::mounts::as_node;
use crate::real::sys::namespace::send_into;
use crate::real::sys::process::{run_unreaped, tie_to_us};
use crate::topology::Topology;

/// How a shell, or `env`, ends when it finds no program.
const NOT_FOUND: i32 = 127;

/// Run a command or a shell in a node's network, where node names resolve, and pass on its exit status
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab exec proposer1 -- ping -c 1 learner1\n  paxlab exec learner1"
)]
pub(crate) struct Exec {
    /// Whose network
    node: String,
    /// The program and its arguments [default: $SHELL]
    #[arg(trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

impl Exec {
    /// For a scenario's step.
    pub(super) fn validate(&self, topology: &Topology) -> Result {
        topology.find(&self.node)?;
        let no_shell = || bad_input("a step has no terminal for a shell; give a command");
        self.command.first().map(drop).ok_or_else(no_shell)
    }

    pub(super) fn run(self, lab: Option<&str>) -> Result {
        let lab = RealLab::pick(lab)?;
        let node = lab.topology().find(&self.node)?.id;
        lab.visit(node)?;
        let (controller, network) = lab.namespace(node)?;
        let shell =
            std::env::var_os("SHELL").filter(|it| !it.is_empty()).unwrap_or("/bin/sh".into());
        let words = if self.command.is_empty() { vec![shell] } else { self.command };
        let mut command = Command::new(&words[0]);
        send_into(command.args(&words[1..]), controller, network)?;
        as_node(tie_to_us(&mut command), &self.node);
        // The terminal sends these to the command too, which decides what they mean.
        for signal in [SIGINT, SIGQUIT] {
            signal_hook::flag::register(signal, Arc::default())
                .map_err(during("watch for signals"))?;
        }
        let (code, hint) = (run_unreaped(command), || script::hint(&words, Path::new("")));
        let code = code.map_err(|error| {
            bad_input(format_args!("cannot run {}: {error}{}", words[0].display(), hint()))
        })?;
        if code == NOT_FOUND {
            show::warn(&Vec::from_iter(hint().strip_prefix("; ").map(String::from)));
        }
        process::exit(code)
    }
}
