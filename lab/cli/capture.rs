//! `capture`.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use paxlab_wire::internal::NodeId;

use super::Output;
use super::files::create_file;
use super::step::{Watching, watch_file};
use crate::backend::Backend;
use crate::base::error::{Result, bad_input};
use crate::base::show::counted;
use crate::observe::pcapng::Pcapng;
use crate::observe::tap::{Tap, hops};
use crate::observe::watch::{Limits, Sink, Totals, note};
use crate::real::client::RealLab;
use crate::scenario::step::{Rest, Watcher};
use crate::sim::Sim;
use crate::topology::Topology;

/// Write the frames on the lab's links as pcapng, until Ctrl-C or the lab's end
#[derive(Clone, Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab capture -w lab.pcapng --duration 5s\n  paxlab capture learner1 -w - | wireshark -k -i -\n  paxlab capture --sim scenario.yaml -w lab.pcapng"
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
    /// Simulate this scenario or topology, in place of a running lab
    #[arg(long, value_name = "FILE")]
    pub(super) sim: Option<PathBuf>,
}

impl Capture {
    fn is_piped(&self) -> bool {
        self.write == Path::new("-")
    }

    /// Checks it as a step of a scenario in `folder`, and gives its simulated form.
    pub(super) fn step(self, topology: &Topology, folder: &Path) -> Result<Option<Watcher>> {
        if self.is_piped() {
            return Err(bad_input("a step's output is text; give -w a file"));
        }
        hops(topology, &self.nodes).and(self.limits.validate_step())?;
        let step = Capture { write: folder.join(&self.write), ..self };
        Ok(Some(Watcher(Arc::new(move |sim| step.begin(sim)))))
    }

    /// Opens the file, has `fill` write the frames, and says how many they were.
    fn write(
        &self,
        topology: &Topology,
        hops: &[[NodeId; 2]],
        out: &mut Output<'_>,
        fill: impl FnOnce(&mut Pcapng<'_>) -> Result<Totals>,
    ) -> Result {
        let mut file: Option<BufWriter<File>> =
            (!self.is_piped()).then(|| create_file(&self.write).map(BufWriter::new)).transpose()?;
        if file.as_ref().map_or(io::stdout().is_terminal(), |file| file.get_ref().is_terminal()) {
            return Err(bad_input("pcapng is not for a terminal; name a file, or add a pipe"));
        }
        let to: &mut dyn Write = match &mut file {
            Some(file) => file,
            None => out.to,
        };
        let totals = fill(&mut Pcapng::begin(to, self.is_piped(), topology, hops)?)?;
        let summary = format!("captured {}", counted(totals.frames, "frame"));
        // The file may be standard output under another name. A simulated step has only `out`.
        if (out.json || !out.progress) && !self.is_piped() {
            return out.print(&totals, summary);
        }
        note(summary);
        Ok(())
    }

    fn begin(&self, sim: &mut Sim) -> Result<Rest> {
        let (this, hops) = (self.clone(), hops(sim.topology(), &self.nodes)?);
        let wanted = hops.clone();
        let gathered = self.limits.gather(sim, move |frame| wanted.contains(&frame.hop));
        Ok(Box::new(move |sim, out| {
            let frames = gathered(sim)?;
            this.write(sim.topology(), &hops, out, |pcapng| {
                frames.iter().try_for_each(|frame| pcapng.take(frame).map(drop))?;
                pcapng.flush().map(|()| Totals { frames: frames.len() as u64, dropped: 0 })
            })
        }))
    }

    pub(super) fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        if let Some(file) = &self.sim {
            return watch_file(file, Watching::Throughout, |sim| self.begin(sim), out);
        }
        let mut lab = RealLab::pick(lab)?;
        let hops = hops(lab.topology(), &self.nodes)?;
        // A lab that is down is no reason to empty an earlier capture.
        lab.states()?;
        self.write(lab.topology(), &hops, out, |pcapng| {
            self.limits.watch(&mut Tap::open(&lab, &hops)?, &lab.run.folder, pcapng)
        })
    }
}
