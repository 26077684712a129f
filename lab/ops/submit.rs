//! Submitting single requests.

use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;
use std::time::Duration;

use paxlab_hosts::SubmitError;
use paxlab_hosts::internal::Answer;
use paxlab_wire::internal::{BATCH_OVERHEAD, NodeId, Time};

use super::{Finish, Reply, diagnose};
use crate::backend::{Backend, receive};
use crate::base::error::{Exit, Result, bad_input};
use crate::base::input::text;
use crate::base::show;
use crate::fault::State;
use crate::record::check::model::kv_words;
use crate::record::records::Records;
use crate::topology::{App, Role, Topology};

pub(crate) const MAX_INPUT_BYTES: u64 = 256 << 20;

/// Which proposer sends, and for how long.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Sending {
    /// By default the first that is running; for a load, all of them.
    pub(crate) via: Option<String>,
    pub(crate) timeout: Duration,
}

impl Default for Sending {
    fn default() -> Sending {
        Sending { via: None, timeout: Duration::from_secs(5) }
    }
}

/// The answer to a request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// The consensus instance in which the request ran.
    pub instance: u64,
    /// What the state machine answered.
    pub value: Vec<u8>,
}

/// A request that has been handed to a proposer.
pub(crate) struct Pending {
    via: NodeId,
    timeout: Duration,
    until: Time,
    answer: Receiver<Answer>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Values {
    One(Vec<u8>),
    /// Each line of this file, one after another.
    Lines(PathBuf),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Submit {
    pub(crate) values: Values,
    pub(crate) sending: Sending,
}

/// Refuses a request that no value can hold.
pub(crate) fn check_size(topology: &Topology, len: usize) -> Result {
    let value_bytes = topology.params.layout.value_bytes;
    match value_bytes.checked_sub(BATCH_OVERHEAD) {
        None => Err(SubmitError::NoRoom { value_bytes, needed: BATCH_OVERHEAD }.into()),
        Some(limit) if len > limit => Err(SubmitError::TooLong { len, limit }.into()),
        Some(_) => Ok(()),
    }
}

impl Sending {
    /// The proposers that may be used.
    pub(crate) fn candidates(&self, topology: &Topology) -> Result<Vec<NodeId>> {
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
        if self.timeout.is_zero() {
            return Err(bad_input("--timeout must be more than 0"));
        }
        Ok(nodes)
    }

    pub(crate) fn running(&self, lab: &mut dyn Backend) -> Result<Vec<NodeId>> {
        let (candidates, states) = (self.candidates(lab.topology())?, lab.states()?);
        let running: Vec<NodeId> =
            candidates.iter().copied().filter(|id| states[id.index()] == State::Running).collect();
        if running.is_empty() {
            let each = candidates
                .iter()
                .map(|id| format!("{} is {}", lab.topology().name_of(*id), states[id.index()]));
            let is_misaimed = candidates.iter().all(|id| states[id.index()] == State::Elsewhere);
            let exit = if is_misaimed { Exit::BadInput } else { Exit::NoDecision };
            return Err(exit.because(format_args!(
                "nothing was sent: {}",
                each.collect::<Vec<_>>().join(", ")
            )));
        }
        Ok(running)
    }

    /// Hands `request` to the first proposer that is running.
    pub(crate) fn send(&self, lab: &mut dyn Backend, request: Vec<u8>) -> Result<Pending> {
        check_size(lab.topology(), request.len())?;
        let via = self.running(lab)?[0];
        Ok(self.send_via(lab, via, request))
    }

    pub(crate) fn send_via(&self, lab: &mut dyn Backend, via: NodeId, request: Vec<u8>) -> Pending {
        let (timeout, until) = (self.timeout, lab.now() + self.timeout + Duration::from_secs(1));
        Pending { via, timeout, until, answer: lab.submit(via, request, timeout) }
    }
}

impl Pending {
    pub(crate) fn finish(self, lab: &mut dyn Backend) -> Result<Response> {
        match receive(lab, &self.answer, self.until).unwrap_or(Err(SubmitError::Stopped)) {
            Ok((instance, value)) => Ok(Response { instance, value }),
            Err(SubmitError::Timeout) => {
                let (name, limit) =
                    (lab.topology().name_of(self.via), show::duration(self.timeout));
                let what =
                    format!("no decision through {name} within {limit}, so the outcome is unknown");
                Err(diagnose(lab, what, &[self.via], self.timeout))
            }
            Err(error) => Err(error.into()),
        }
    }
}

fn read_lines(topology: &Topology, file: &Path) -> Result<Vec<Vec<u8>>> {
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

impl Submit {
    /// Every value, checked before the first is sent.
    pub(super) fn requests(&self, topology: &Topology) -> Result<Vec<Vec<u8>>> {
        self.sending.candidates(topology)?;
        match &self.values {
            Values::One(value) => check_size(topology, value.len()).map(|()| vec![value.clone()]),
            Values::Lines(file) => read_lines(topology, file),
        }
    }

    pub(super) fn begin(self, lab: &mut dyn Backend) -> Result<Finish> {
        let mut requests = self.requests(lab.topology())?.into_iter();
        let is_store = Records::empty(lab.topology()).app == Some(App::Kv);
        let is_ignored = is_store && requests.as_slice().iter().any(|it| kv_words(it).is_none());
        let via = self.sending.running(lab)?[0];
        let mut next = requests.next().map(|first| self.sending.send_via(lab, via, first));
        Ok(Box::new(move |lab, sink| {
            let mut taken = Ok(());
            for number in 1.. {
                let Some(pending) = next else { break };
                let response = pending.finish(lab).map_err(|error| match self.values {
                    Values::One(_) => error,
                    Values::Lines(_) => error.within(format_args!("line {number}")),
                })?;
                // Output that nobody reads is no reason to leave lines unsent.
                taken = taken.and_then(|()| sink.take(Reply::Response(&response)));
                next = requests.next().map(|request| self.sending.send_via(lab, via, request));
            }
            let hint = "the store ignores a value that is no put, get or cas; use `paxlab kv put KEY VALUE`";
            taken.and_then(|()| if is_ignored { sink.take(Reply::Hint(hint)) } else { Ok(()) })
        }))
    }
}
