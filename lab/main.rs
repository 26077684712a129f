//! paxlab: a lab for Paxos that runs inside network switches.

mod backend;
mod chaos;
mod check;
mod cli;
mod controller;
mod error;
mod faults;
mod http;
mod input;
mod node;
mod observe;
mod plan;
mod run;
mod scenario;
mod show;
mod sim;
mod status;
mod sys;
mod topology;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    // A node or controller with one thread gone must not carry on as if it were whole.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
    // Children are started through /proc/self/exe, and `ps` would call them "exe".
    let _ = nix::sys::prctl::set_name(c"paxlab");
    sys::process::relax_limits();
    let Err(error) = cli::Cli::parse().run() else { return ExitCode::SUCCESS };
    if !error.message.is_empty() {
        let _ = writeln!(io::stderr(), "paxlab: {}", show::message(&error.message));
    }
    ExitCode::from(error.exit as u8)
}
