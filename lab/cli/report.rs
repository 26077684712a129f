//! `report`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::Output;
use super::files::write_file;
use crate::backend::Backend;
use crate::base::error::{Result, bad_input};
use crate::base::show;
use crate::observe::report::page;
use crate::observe::sequence::Diagram;
use crate::real::client::RealLab;
use crate::record::check::check;
use crate::record::run::Run;

/// Write a run as one HTML page: the verdict, the topology, throughput and latency
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab report -o run.html\n  paxlab report path/to/run-folder > run.html"
)]
pub(crate) struct Report {
    /// A run folder [default: the lab's]
    run_dir: Option<PathBuf>,
    /// The file; - is standard output [default: that, or on a terminal the run's report.html]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write only the message diagram of a simulated violation, as SVG
    #[arg(long, value_name = "FILE", conflicts_with = "output")]
    svg: Option<PathBuf>,
}

impl Report {
    pub(super) fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        let mut lab =
            RealLab::open(self.run_dir.as_deref().map_or_else(|| Run::pick(lab), Run::open)?)?;
        if let Some(path) = &self.svg {
            let diagram = Diagram::read(&lab.run).ok_or_else(|| {
                bad_input(
                    "this run has no message diagram; a simulated violation in one instance has",
                )
            })?;
            write_file(path, &diagram.svg_file())?;
            let json = json!({"file": path.to_string_lossy()});
            return out.print(&json, show::message(&format!("wrote {}", path.display())));
        }
        let records = lab.records()?;
        let verdict = check(&records, &show::progress(1, out.progress))?;
        let page = page(&lab, &records, &verdict, &lab.run.manifest.name, None);
        let path = match self.output {
            Some(path) if path != Path::new("-") => path,
            None if out.json || io::stdout().is_terminal() => lab.run.folder.join("report.html"),
            _ => return out.print(&json!({"ok": verdict.ok, "html": page}), &page),
        };
        write_file(&path, &page)?;
        let json = json!({"ok": verdict.ok, "file": path.to_string_lossy()});
        out.print(&json, show::message(&format!("{verdict}\nwrote {}", path.display())))
    }
}
