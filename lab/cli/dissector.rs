//! `dissector`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::Output;
use crate::backend::Backend;
use crate::base::error::Result;
use crate::observe::dissector::lua;
use crate::real::client::RealLab;
use crate::topology::source::Source;

/// Print a Wireshark dissector, in Lua, for the lab's header widths
#[derive(Debug, Args)]
#[command(
    after_help = "Example:\n  paxlab dissector > paxlab.lua\n  tshark -X lua_script:paxlab.lua -r lab.pcapng -Y paxos"
)]
pub(crate) struct Dissector {
    /// A topology file, or the name of a shipped one [default: the lab's]
    file: Option<PathBuf>,
}

impl Dissector {
    pub(super) fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        let layout = match &self.file {
            Some(file) => Source::find(file, Path::new(""))?.load()?.params.layout,
            None => RealLab::pick(lab)?.topology().params.layout,
        };
        let lua = lua(&layout);
        out.print(&json!({"header": layout, "lua": lua}), lua.trim_end())
    }
}
