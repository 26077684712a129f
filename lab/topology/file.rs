//! A topology file as it is written. The doc comments become the JSON Schema's descriptions.

use std::fmt;

use paxlab_wire::internal::Protocol;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::base::input::scalar::{Bandwidth, Percent, Size, Span};
use crate::base::input::shapes::{OneOrMore, Ordered, ShortOr};

/// A paxlab topology.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "paxlab topology", extend("patternProperties" = {"^x-": true}))]
pub(crate) struct TopologyFile {
    /// The lab's name; by default the file's stem.
    pub(super) name: Option<String>,
    /// What the learners run.
    pub(super) app: Option<App>,
    /// Where the switches' pipelines run.
    pub(super) datapath: Option<Datapath>,
    /// The MTU of every link; 1500 by default.
    pub(super) mtu: Option<u64>,
    /// The header and the protocol.
    #[serde(default)]
    pub(super) paxos: Paxos,
    /// How logs and histories are kept.
    #[serde(default)]
    pub(super) records: Keeping,
    /// Each node by name: its role, or a map.
    pub(super) nodes: Ordered<ShortOr<OneOrMore<Role>, NodeEntry>>,
    /// Each link: a pair of ends, or a map. A list at an end stands for a link to each of its nodes.
    pub(super) links: Vec<ShortOr<Vec<End>, LinkEntry>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum App {
    Echo,
    Kv,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Datapath {
    User,
    Kernel,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Rejoin {
    Safe,
    Unsafe,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Proposer,
    Coordinator,
    Acceptor,
    Learner,
    Switch,
    Host,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Device {
    Switch,
    Server,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Keeping {
    /// The most disk for a run's records. Older ones are checked, and then freed. No bound by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) keep: Option<Size>,
    /// Whether a learner syncs its log before it answers; not by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sync: Option<bool>,
}

macro_rules! settings {
    ($($(#[$attribute:meta])* $key:ident: $type:ty,)*) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct Paxos {$(
            $(#[$attribute])*
            #[serde(skip_serializing_if = "Option::is_none")]
            pub(crate) $key: Option<$type>,
        )*}

        impl Paxos {
            /// These settings, and those of `base` where they are silent.
            pub(crate) fn over(self, base: Paxos) -> Paxos {
                Paxos { $($key: self.$key.or(base.$key),)* }
            }
        }
    };
}

settings! {
    /// The protocol: `classic` (the default), `fast`, `netpaxos`, `speculative` or `disk`.
    #[schemars(with = "Option<String>")]
    #[schemars(extend("enum" = ["classic", "fast", "netpaxos", "speculative", "disk"]))]
    protocol: Protocol,
    /// The width of `inst`: 64 (the default), 32 or 16.
    #[schemars(extend("enum" = [64, 32, 16]))]
    instance_bits: u64,
    /// The width of `rnd` and `vrnd`: 32 (the default), 16 or 8.
    #[schemars(extend("enum" = [32, 16, 8]))]
    round_bits: u64,
    /// The width of the acceptor id: 0 (the default), 8, 16 or 64.
    #[schemars(extend("enum" = [0, 8, 16, 64]))]
    acceptor_id_bits: u64,
    /// The size of the value field; 1024 by default.
    value_bytes: u64,
    /// Whether every value fills the field, as by default.
    pad: bool,
    /// The number of slots in each acceptor; 4096 by default.
    window: u64,
    /// Whether a wiped acceptor waits to be admitted (`safe`, the default) or votes at once.
    rejoin: Rejoin,
    /// `false` leaves the paper's listings alone: no election, repair or trimming.
    control: bool,
    /// The time between a leader's heartbeats; by default 50ms, or more for long links.
    heartbeat: Span,
    /// The silence after which a leader counts as gone; by default four heartbeats, or three
    /// round trips if that is more.
    election_timeout: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Target {
    Embedded,
    Bmv2,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NodeEntry {
    /// What the node does.
    pub(super) roles: OneOrMore<Role>,
    /// A coordinator or acceptor is a switch by default. A server forwards nothing.
    pub(super) device: Option<Device>,
    /// A standby coordinator leads last; a standby acceptor votes only when it is needed.
    pub(super) standby: Option<bool>,
    /// A program and its arguments, run in place of the built-in node.
    pub(super) command: Option<Vec<String>>,
    /// Run again and again after `command` starts, until it exits 0.
    pub(super) ready: Option<Vec<String>>,
    /// How long `ready` and `setup` may each take; 10s by default.
    pub(super) ready_timeout: Option<Span>,
    /// Run once when the node is ready, for example to fill its tables.
    pub(super) setup: Option<Vec<String>>,
    /// A P4 program in place of the built-in pipeline: a `.p4` file, bmv2's `.json`, or `paxos`.
    pub(super) program: Option<String>,
    /// A file of `simple_switch_CLI` commands for it. The name may hold {name}, {id} and {address}.
    pub(super) entries: Option<String>,
    /// What runs it: paxlab's own executor, as by default, or `simple_switch`.
    pub(super) target: Option<Target>,
}

/// A node, or a list of them.
#[derive(JsonSchema)]
#[schemars(inline, with = "OneOrMore<String>")]
pub(super) struct End(pub(super) Vec<String>);

impl<'de> Deserialize<'de> for End {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<End, D::Error> {
        match ShortOr::<OneOrMore<String>, de::IgnoredAny>::deserialize(source)? {
            ShortOr::Short(names) => Ok(End(names.0)),
            ShortOr::Map(_) => Err(de::Error::custom(
                "a link with options is a map, with its ends under `between`, as in { between: [a, b], latency: 5ms }",
            )),
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct LinkEntry {
    /// The two ends.
    pub(super) between: Vec<End>,
    /// How long the link itself takes, one way. Unlike `delay`, no fault and no `heal` changes it.
    pub(super) latency: Option<Span>,
    /// How much it carries. A short queue holds the rest, and then frames are lost.
    pub(super) bandwidth: Option<Bandwidth>,
    /// The share of frames lost.
    pub(super) loss: Option<Percent>,
    /// With `loss`, how many frames are lost in a row, on average.
    pub(super) burst: Option<u32>,
    /// How long each frame takes.
    pub(super) delay: Option<Span>,
    /// How much the delay varies, either way.
    pub(super) jitter: Option<Span>,
    /// The share of frames sent twice.
    pub(super) duplicate: Option<Percent>,
    /// The share of frames held back, so that later ones overtake them.
    pub(super) reorder: Option<Percent>,
    /// Describe only the direction from the first end to the second. Another entry may describe
    /// the way back.
    pub(super) one_way: Option<bool>,
}
