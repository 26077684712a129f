//! `init`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use clap::{Args, value_parser};
use paxlab_nic::internal::during;
use serde_json::json;

use super::Output;
use crate::base::error::{Result, bad_input};
use crate::base::input::text::Text;
use crate::topology::shapes::{Counts, Draft, Shape};
use crate::topology::source::Source;

/// Write a commented topology to start from
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab init lab.yaml --acceptors 5 --coordinators 2\n  paxlab init --shape fat-tree > lab.yaml"
)]
pub(crate) struct Init {
    /// A new file to write [default: standard output]
    file: Option<PathBuf>,
    /// How many acceptors; 2f + 1 survive f failures
    #[arg(long, default_value = "3", value_parser = value_parser!(u8).range(1..))]
    acceptors: u8,
    /// How many learners
    #[arg(long, default_value = "2", value_parser = value_parser!(u8).range(1..))]
    learners: u8,
    /// How many coordinators; all but the first stand by [default: 1, or 2 with --shape]
    #[arg(long, value_parser = value_parser!(u8).range(1..))]
    coordinators: Option<u8>,
    /// How many proposers
    #[arg(long, default_value = "2", value_parser = value_parser!(u8).range(1..))]
    proposers: u8,
    /// The network, with each host on one link [default: every node linked to the next role's]
    #[arg(long, ignore_case = true)]
    shape: Option<Shape>,
}

/// The entries under `nodes:` and under `links:`, as the paper wires them.
fn direct(Counts { proposers, coordinators, acceptors, learners }: Counts) -> [String; 2] {
    let counts = [
        ("proposer", proposers),
        ("coordinator", coordinators),
        ("acceptor", acceptors),
        ("learner", learners),
    ];
    let names = |(role, count): (&'static str, usize)| {
        (1..=count).map(move |number| format!("{role}{number}"))
    };
    let nodes =
        counts.iter().flat_map(|kind| names(*kind).map(|name| format!("  {name}: {}\n", kind.0)));
    let [proposers, coordinators, acceptors, learners] =
        counts.map(|kind| names(kind).collect::<Vec<_>>().join(", "));
    let links = format!(
        "  - [[{proposers}], [{coordinators}]]
  - [[{coordinators}], [{acceptors}]]
  - [[{acceptors}], [{learners}]]
  - [[{learners}], [{coordinators}]] # for replies
"
    );
    [nodes.collect(), links]
}

impl Init {
    fn text(&self) -> String {
        let counts = Counts {
            proposers: self.proposers.into(),
            coordinators: self.coordinators.unwrap_or(1 + u8::from(self.shape.is_some())).into(),
            acceptors: self.acceptors.into(),
            learners: self.learners.into(),
        };
        let draft = self.shape.map(|shape| Draft::shaped(shape, counts));
        let [nodes, links] =
            draft.map_or_else(|| direct(counts), |draft| [draft.nodes(), draft.links()]);
        format!(
            "\
# A paxlab topology. `paxlab validate FILE` checks it, and `paxlab up FILE` starts it.
# The settings below are the defaults.

app: echo # or kv, a replicated key-value store
datapath: user # or kernel, which needs root
mtu: 1500

paxos:
  instance_bits: 64 # or 32, 16
  round_bits: 32 # or 16, 8
  value_bytes: 1024 # requests that wait together share one value
  window: 4096 # slots in each acceptor
  # heartbeat and election_timeout are 50ms and 200ms, or more where links have latency.

# A node is a role, or a map such as {{ roles: [acceptor], device: server, standby: true }}.
# The first coordinator leads, and the others take over when it falls silent.
nodes:
{nodes}
# A list at either end stands for a link to each of its nodes.
# A link can also be a map, such as {{ between: [a, b], latency: 2ms, bandwidth: 1Gbit, loss: 1% }}.
links:
{links}"
        )
    }

    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let text = self.text();
        Source::new("that topology", Text { text: text.clone(), lossy: false }).load()?;
        let Some(path) = self.file else {
            return out.print(&json!({"topology": text}), text.trim_end());
        };
        match File::create_new(&path).and_then(|mut file| file.write_all(text.as_bytes())) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(bad_input(format_args!(
                "{} exists; choose another name, or remove it",
                path.display()
            ))),
            Err(error) => Err(during(format_args!("write {}", path.display()))(error).into()),
            Ok(()) => out.print(
                &json!({"file": path.to_string_lossy()}),
                format_args!("wrote {0}; start it with `paxlab up {0}`", path.display()),
            ),
        }
    }
}
