//! `export`.

use std::path::{Path, PathBuf};

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, ValueEnum};
use serde_json::json;

use super::Output;
use crate::base::error::Result;
use crate::base::show::{self, counted};
use crate::real::standalone::export::{self, Exported, containerlab, kubernetes};
use crate::topology::source::Source;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Engine {
    /// A pod for each node, with UDP tunnels for links; podman plays these too
    Kubernetes,
    /// A container for each node, on real links
    Containerlab,
}

/// Write a lab as the files of an engine that runs containers
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab export kubernetes kv -o pods\n  paxlab export containerlab fig2 -o clab"
)]
pub(crate) struct Export {
    engine: Engine,
    /// A topology file, or the name of a shipped one
    file: PathBuf,
    /// The folder to write into
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    /// The image that paxlab's Containerfile built, as the engine knows it
    #[arg(long, value_name = "NAME", default_value = "paxlab", value_parser = NonEmptyStringValueParser::new())]
    image: String,
}

impl Export {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let source = Source::find(&self.file, Path::new(""))?;
        let mut export = export::Export::new(source, &self.output, &self.image)?;
        let Exported { files, start } = match self.engine {
            Engine::Kubernetes => kubernetes::write(&mut export)?,
            Engine::Containerlab => containerlab::write(&mut export)?,
        };
        show::warn(&export.warnings);
        let names = Vec::from_iter(files.iter().map(|file| file.to_string_lossy()));
        let (count, folder) = (counted(files.len() as u64, "file"), self.output.display());
        out.print(
            &json!({"files": names, "start": start, "warnings": export.warnings}),
            format_args!("wrote {count} into {folder}; start the lab with: {start}"),
        )
    }
}
