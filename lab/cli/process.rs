//! The process around a command: how it starts, and how it ends.

use std::ffi::OsString;
use std::io::{self, Write};

use clap::Parser;

use super::Cli;
use crate::base::show;
use crate::real::sys;

/// Runs a command line as this whole process, and returns its exit status.
pub fn run(words: impl Iterator<Item = OsString>) -> u8 {
    // A node or controller with one thread gone must not carry on as if it were whole.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
    // Children are started through /proc/self/exe, and `ps` would call them "exe".
    let _ = nix::sys::prctl::set_name(c"paxlab");
    sys::process::relax_limits();
    let Err(error) = Cli::parse_from(words).run() else { return 0 };
    if !error.message.is_empty() {
        let _ = writeln!(io::stderr(), "paxlab: {}", show::message(&error.message));
    }
    error.exit as u8
}
