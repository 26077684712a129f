//! Where a topology comes from: a file, or the shipped ones by name.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::file::{Keeping, Paxos};
use super::{Datapath, Target, Topology, p4, validate};
use crate::base::error::{Result, bad_input};
use crate::base::input::suggest;
use crate::base::input::text::{self, Text};
use crate::base::input::yaml::{Document, MAX_FILE_BYTES};

macro_rules! shipped {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../topologies/", $name, ".yaml")))),*]
    };
}

pub(crate) const SHIPPED: &[(&str, &str)] = shipped!(
    "fig2",
    "failover",
    "five",
    "kv",
    "fast",
    "demux",
    "colocated",
    "cheap",
    "server-backup",
    "software",
    "bare",
    "leaf-spine",
    "fat-tree",
    "wan",
    "p4",
    "durable",
    "fast-paxos",
    "fast-unordered",
    "netpaxos",
    "speculative",
    "disk-paxos"
);

/// A topology's text, and all else that it takes to read it the same way again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Source {
    /// An absolute path, or a shipped name.
    pub(crate) origin: PathBuf,
    pub(crate) text: String,
    lossy: bool,
    /// Settings that replace the file's.
    pub(crate) paxos: Paxos,
    #[serde(default)]
    pub(crate) records: Keeping,
    pub(crate) datapath: Option<Datapath>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) target: Option<Target>,
}

impl Source {
    pub(crate) fn new(origin: impl Into<PathBuf>, Text { text, lossy }: Text) -> Source {
        Source {
            origin: origin.into(),
            text,
            lossy,
            paxos: Paxos::default(),
            records: Keeping::default(),
            datapath: None,
            target: None,
        }
    }

    pub(crate) fn shipped(name: &str) -> Result<Source> {
        let stem = name.strip_suffix(".yaml").unwrap_or(name);
        let Some((stem, text)) = SHIPPED.iter().find(|(known, _)| *known == stem) else {
            let advice = suggest(stem, SHIPPED.iter().map(|(known, _)| *known));
            return Err(bad_input(format_args!(
                "`{name}` is neither a file nor a shipped topology; {advice}"
            )));
        };
        Ok(Source::new(stem, Text { text: (*text).into(), lossy: false }))
    }

    /// The file `name` in `folder`, or else the shipped topology of that name.
    pub(crate) fn find(name: &Path, folder: &Path) -> Result<Source> {
        let path = folder.join(name);
        let bare = name.to_str().filter(|name| !name.contains('/') && *name != "-");
        if let Some(bare) = bare.filter(|_| !path.is_file()) {
            return Source::shipped(bare);
        }
        let text = text::read(&path, MAX_FILE_BYTES)?;
        Ok(Source::new(std::path::absolute(&path).unwrap_or(path), text))
    }

    pub(crate) fn document(&self) -> Result<Document> {
        let here = std::env::current_dir().unwrap_or_default();
        let name = self.origin.strip_prefix(here).unwrap_or(&self.origin).display().to_string();
        Document::parse(&name, &Text { text: self.text.clone(), lossy: self.lossy })
    }

    pub(crate) fn load(&self) -> Result<Topology> {
        let document = self.document()?;
        let mut topology = validate::topology(&document, self)?;
        p4::load(&mut topology, &document).map(|()| topology)
    }

    /// Without reading its P4 programs, which may have changed or gone since the lab started.
    pub(crate) fn load_graph(&self) -> Result<Topology> {
        validate::topology(&self.document()?, self)
    }
}
