//! `capture`.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;

use super::Output;
use crate::backend::Backend;
use crate::base::error::{Result, bad_input};
use crate::base::show::counted;
use crate::observe::pcapng::Pcapng;
use crate::observe::tap::{Tap, hops};
use crate::observe::watch::{Limits, note};
use crate::real::client::RealLab;
use crate::topology::Topology;

/// Write the frames on the lab's links as pcapng, until Ctrl-C or the lab's end
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab capture -w lab.pcapng --duration 5s\n  paxlab capture learner1 -w - | wireshark -k -i -"
)]
pub(crate) struct Capture {
    /// Whose links, in both directions [default: all]
    #[arg(value_name = "NODE")]
    nodes: Vec<String>,
    /// The file; - is standard output
    #[arg(short, long, value_name = "FILE")]
    write: PathBuf,
    #[command(flatten)]
    limits: Limits,
}

impl Capture {
    fn is_piped(&self) -> bool {
        self.write == Path::new("-")
    }

    /// For a scenario's step.
    pub(super) fn validate(&self, topology: &Topology) -> Result {
        if self.is_piped() {
            return Err(bad_input("a step's output is text; give -w a file"));
        }
        hops(topology, &self.nodes).and(self.limits.validate_step())
    }

    pub(super) fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        let mut lab = RealLab::pick(lab)?;
        let hops = hops(lab.topology(), &self.nodes)?;
        // A lab that is down is no reason to empty an earlier capture.
        lab.states()?;
        let create = || {
            File::create(&self.write).map(BufWriter::new).map_err(|error| {
                bad_input(format_args!("cannot write {}: {error}", self.write.display()))
            })
        };
        let mut file = (!self.is_piped()).then(create).transpose()?;
        if file.as_ref().map_or(io::stdout().is_terminal(), |file| file.get_ref().is_terminal()) {
            return Err(bad_input("pcapng is not for a terminal; name a file, or add a pipe"));
        }
        let mut tap = Tap::open(&lab, &hops)?;
        let to: &mut dyn Write = match &mut file {
            Some(file) => file,
            None => out.to,
        };
        let mut pcapng = Pcapng::begin(to, self.is_piped(), lab.topology(), &hops)?;
        let totals = self.limits.watch(&mut tap, &lab.run.folder, &mut pcapng)?;
        let summary = format!("captured {}", counted(totals.frames, "frame"));
        // The file may be standard output under another name.
        if out.json && !self.is_piped() {
            return out.print(&totals, summary);
        }
        note(summary);
        Ok(())
    }
}
