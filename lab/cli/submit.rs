//! `submit`, and what `kv` shares with it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use paxlab_hosts::SubmitError;
use paxlab_wire::internal::{BATCH_OVERHEAD, NodeId};
use serde_json::Map;

use super::{Finish, Output};
use crate::backend::{Backend, receive};
use crate::base::error::{Error, Exit, Result, bad_input};
use crate::base::input::scalar::Span;
use crate::base::input::text;
use crate::base::show;
use crate::fault::State;
use crate::topology::{Role, Topology};

const MAX_INPUT_BYTES: u64 = 256 << 20;

/// Which proposer sends, and for how long.
#[derive(Clone, Debug, Args)]
pub(super) struct Sending {
    /// The proposer to use [default: the first that is running; for load, all of them]
    #[arg(long, value_name = "NODE", global = true)]
    via: Option<String>,
    /// How long a request may take
    #[arg(long, value_name = "DURATION", default_value = "5s", global = true)]
    pub(super) timeout: Span,
}

/// The rest of one request: its instance and response.
type Pending = Box<dyn FnOnce(&mut dyn Backend) -> Result<(u64, Vec<u8>)>>;

/// Refuses a request that no value can hold.
pub(super) fn check_size(topology: &Topology, len: usize) -> Result {
    let value_bytes = topology.params.layout.value_bytes;
    match value_bytes.checked_sub(BATCH_OVERHEAD) {
        None => Err(SubmitError::NoRoom { value_bytes, needed: BATCH_OVERHEAD }.into()),
        Some(limit) if len > limit => Err(SubmitError::TooLong { len, limit }.into()),
        Some(_) => Ok(()),
    }
}

/// The bytes that an argument stands for, if a value can hold them.
pub(super) fn read_value(topology: &Topology, argument: &OsStr) -> Result<Vec<u8>> {
    let value = if argument == "-" {
        text::read_bytes(Path::new("-"), MAX_INPUT_BYTES)?
    } else {
        argument.as_bytes().into()
    };
    check_size(topology, value.len()).map(|()| value)
}

/// Adds to a failure to decide whatever the lab's status says about it.
pub(super) fn diagnose(lab: &mut dyn Backend, what: impl std::fmt::Display) -> Error {
    let causes = lab.status().map(|status| status.diagnosis()).unwrap_or_default();
    Exit::NoDecision
        .because([what.to_string()].into_iter().chain(causes).collect::<Vec<_>>().join("\n  "))
}

impl Sending {
    /// The proposers that may be used.
    pub(super) fn candidates(&self, topology: &Topology) -> Result<Vec<NodeId>> {
        let mut nodes = match &self.via {
            Some(name) => vec![topology.find_with(Role::Proposer, name)?.id],
            None => topology.members.proposers.clone(),
        };
        nodes.retain(|id| topology.node(*id).answers());
        if nodes.is_empty() {
            return Err(bad_input(
                "that takes a built-in proposer, or one whose command has {config}; send packets of your own with `paxlab exec`",
            ));
        }
        if self.timeout.0.is_zero() {
            return Err(bad_input("--timeout must be more than 0"));
        }
        Ok(nodes)
    }

    pub(super) fn running(&self, lab: &mut dyn Backend) -> Result<Vec<NodeId>> {
        let (candidates, states) = (self.candidates(lab.topology())?, lab.states()?);
        let running: Vec<NodeId> =
            candidates.iter().copied().filter(|id| states[id.index()] == State::Running).collect();
        if running.is_empty() {
            let each = candidates
                .iter()
                .map(|id| format!("{} is {}", lab.topology().name_of(*id), states[id.index()]));
            return Err(Exit::NoDecision.because(format_args!(
                "nothing was sent: {}",
                each.collect::<Vec<_>>().join(", ")
            )));
        }
        Ok(running)
    }

    pub(super) fn send(&self, lab: &mut dyn Backend, via: NodeId, request: Vec<u8>) -> Pending {
        let (timeout, name) = (self.timeout, lab.topology().name_of(via).to_owned());
        let (until, answer) =
            (lab.now() + timeout.0 + Duration::from_secs(1), lab.submit(via, request, timeout.0));
        Box::new(move |lab| {
            match receive(lab, &answer, until).unwrap_or(Err(SubmitError::Stopped)) {
                Err(SubmitError::Timeout) => Err(diagnose(
                    lab,
                    format_args!(
                        "no decision through {name} within {timeout}, so the outcome is unknown"
                    ),
                )),
                answer => Ok(answer?),
            }
        })
    }
}

/// Submit a value, and print its instance and the response
#[derive(Clone, Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab submit hello\n  paxlab submit - < value.bin\n  paxlab submit --lines values.txt --via proposer2"
)]
pub(crate) struct Submit {
    /// The value; - reads it, byte for byte, from standard input
    #[arg(
        required_unless_present = "lines",
        conflicts_with = "lines",
        allow_negative_numbers = true
    )]
    value: Option<OsString>,
    /// Submit each line of this file (or of -), one after another
    #[arg(long, value_name = "FILE")]
    pub(super) lines: Option<PathBuf>,
    #[command(flatten)]
    sending: Sending,
}

fn print(out: &mut Output<'_>, (instance, response): (u64, Vec<u8>)) -> Result {
    let mut json = Map::from_iter([("instance".into(), instance.into())]);
    show::put_bytes(&mut json, "response", &response);
    out.print(&json, format_args!("instance {instance}: {}", show::value(&response)))
}

impl Submit {
    pub(super) fn rebase(&mut self, folder: &Path) {
        self.lines = self
            .lines
            .take()
            .map(|file| if file == Path::new("-") { file } else { folder.join(file) });
    }

    /// For a scenario's step, which has no standard input.
    pub(super) fn validate(&self, topology: &Topology) -> Result {
        if self
            .value
            .as_deref()
            .or(self.lines.as_deref().map(Path::as_os_str))
            .is_some_and(|source| source == "-")
        {
            return Err(bad_input(
                "a step has no standard input; give the value, or a file with --lines",
            ));
        }
        self.requests(topology).map(drop)
    }

    /// Every value, checked before the first is sent.
    fn requests(&self, topology: &Topology) -> Result<Vec<Vec<u8>>> {
        self.sending.candidates(topology)?;
        let Some(file) = &self.lines else {
            return Ok(vec![read_value(topology, self.value.as_deref().unwrap_or_default())?]);
        };
        let lines = text::read(file, MAX_INPUT_BYTES)?;
        let request = |(line, number): (&str, usize)| {
            let garbled = lines.lossy && line.contains(char::REPLACEMENT_CHARACTER);
            let checked = if garbled {
                Err(bad_input(
                    "this is not UTF-8, and its code page cannot be guessed; save the file as UTF-8",
                ))
            } else {
                check_size(topology, line.len())
            };
            checked
                .map(|()| line.into())
                .map_err(|error| error.within(format_args!("{}, line {number}", file.display())))
        };
        lines.text.lines().zip(1..).map(request).collect()
    }

    pub(super) fn begin(self, lab: &mut dyn Backend) -> Result<Finish> {
        let mut requests = self.requests(lab.topology())?.into_iter();
        let via = self.sending.running(lab)?[0];
        let mut pending = requests.next().map(|first| self.sending.send(lab, via, first));
        Ok(Box::new(move |lab, out| {
            let mut printed = Ok(());
            for number in 1.. {
                let Some(finish) = pending else { break };
                let answer = finish(lab).map_err(|error| {
                    if self.lines.is_some() {
                        error.within(format_args!("line {number}"))
                    } else {
                        error
                    }
                })?;
                // Output that nobody reads is no reason to leave lines unsent.
                printed = printed.and_then(|()| print(out, answer));
                pending = requests.next().map(|request| self.sending.send(lab, via, request));
            }
            printed
        }))
    }
}
