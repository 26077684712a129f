//! A compiled program with its entries.

use std::sync::Arc;
use std::{fs, io};

use paxlab_p4::internal::{self as p4, Memory, Program, Refusal};
use paxlab_wire::internal::{Config, ProgramConfig};

use super::{entries, link};

macro_rules! sources {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../p4/", $name)))),*] };
}

/// Our own program, file by file. The first includes the rest.
pub const SHIPPED_SOURCES: &[(&str, &str)] =
    sources!("paxos.p4", "acceptor.p4", "agent.p4", "coordinator.p4", "headers.p4");
/// The same, compiled for the default header.
pub const SHIPPED_JSON: &str = include_str!("../../p4/paxos.json");

/// What a P4 switch is loaded with.
#[derive(Clone, Debug)]
pub struct Image {
    /// bmv2's JSON.
    pub json: Arc<str>,
    /// What that loads as.
    pub program: Arc<Program>,
    /// The user's commands.
    pub entries: String,
}

impl PartialEq for Image {
    fn eq(&self, other: &Image) -> bool {
        (&self.json, &self.entries) == (&other.json, &other.entries)
    }
}

impl Image {
    /// With no entries.
    pub fn load(json: &str) -> Result<Image, Refusal> {
        Ok(Image {
            json: json.into(),
            program: Program::load(json)?.into(),
            entries: String::new(),
        })
    }

    /// From the files that a config names.
    pub fn read(files: &ProgramConfig) -> io::Result<Image> {
        let image = Image::load(&fs::read_to_string(&files.json)?);
        let image = image
            .map_err(|refusal| io::Error::other(refusal.within(&files.json.to_string_lossy())))?;
        Ok(Image { entries: fs::read_to_string(&files.entries)?, ..image })
    }

    /// The bytes that its registers and counters take.
    pub fn memory_bytes(&self) -> usize {
        8 * self.program.memory_words()
    }

    fn agent_header(&self) -> Option<&p4::Header> {
        self.program.headers.iter().find(|header| header.type_name == "agent_h")
    }

    /// Whether it speaks to an agent on its CPU port, as our own does.
    pub fn has_agent(&self) -> bool {
        self.agent_header().is_some()
    }

    /// Whether it does so in the agent's own format.
    pub fn fits_agent(&self) -> bool {
        self.agent_header().is_none_or(|header| header.widths().map(|it| it.1).eq(link::WIDTHS))
    }

    /// The lab's commands, which come before the user's.
    pub fn own_entries(&self, config: &Config) -> String {
        if self.has_agent() { entries::commands(config) } else { String::new() }
    }

    /// A switch that has run all the commands. They write registers only if there is `memory`.
    pub fn configure(
        &self,
        config: &Config,
        memory: Option<Memory<'_>>,
        seed: u64,
    ) -> Result<p4::Switch, Refusal> {
        let (mut switch, own) =
            (p4::Switch::new(self.program.clone(), seed), self.own_entries(config));
        switch.configure(&own, memory).map_err(|Refusal { source, why }| {
            let line =
                source.and_then(|source| own.lines().nth(source.line as usize - 1)).unwrap_or("");
            Refusal {
                source: None,
                why: format!(
                    "a program with an agent must take the lab's entry `{line}`, but {why}"
                ),
            }
        })?;
        switch.configure(&self.entries, memory).map(|()| switch)
    }
}
