//! A scenario file as it is written. The doc comments become the JSON Schema's descriptions.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::input::scalar::Span;
use crate::base::input::shapes::ShortOr;
use crate::topology::file::{Keeping, Paxos};
use crate::topology::{Datapath, Target};

/// A paxlab scenario.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "paxlab scenario", extend("patternProperties" = {"^x-": true}))]
pub(crate) struct ScenarioFile {
    /// Its name in reports; by default the file's stem.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    /// A shipped topology's name, or a path relative to this file.
    pub(crate) topology: String,
    /// Settings that replace the topology's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) paxos: Option<Paxos>,
    /// Likewise, for how logs and histories are kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) records: Option<Keeping>,
    /// A datapath that replaces the topology's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) datapath: Option<Datapath>,
    /// What runs the P4 programs, whatever the topology says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) target: Option<Target>,
    /// The simulator's seed; 0 by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) seed: Option<u64>,
    /// What the final check must find; `ok` by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) check: Option<Expectation>,
    /// Each a paxlab command line or `sleep DURATION`, or a map.
    pub(crate) steps: Vec<ShortOr<String, StepEntry>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Expectation {
    Ok,
    Violation,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct StepEntry {
    /// The command line.
    #[serde(rename = "do")]
    pub(crate) line: String,
    /// Go on at once, and join the step before the final check.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) background: Option<bool>,
    /// Text that it must print, on either stream.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) output: Option<String>,
    /// The exit status that it must have; 0 by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) exit: Option<u8>,
    /// How long it may take; by default 10 minutes, on top of a load's duration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) timeout: Option<Span>,
}
