//! The logs and histories of a run, real or simulated.

use std::fs::{self, File};
use std::sync::Arc;

use paxlab_hosts::StateMachine;
use paxlab_hosts::internal::{Entry, LOG, Medium, Reader, RecordError};
use paxlab_nic::internal::during;
use paxlab_wire::internal::Instance;

use super::events::{self, Kind};
use super::run::Run;
use super::violation::ViolationKind;
use crate::base::error::{Error, Exit, Result};
use crate::topology::{App, Node, Role, Topology};

/// Makes a state machine in its initial state.
pub(crate) type Factory = Arc<dyn Fn() -> Box<dyn StateMachine> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Record {
    /// The file's name.
    pub(crate) name: String,
    pub(crate) medium: Arc<dyn Medium>,
}

/// Something wrong that the logs and histories themselves cannot show.
#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub(crate) kind: ViolationKind,
    pub(crate) nodes: Vec<String>,
    pub(crate) message: String,
}

#[derive(Clone, Default)]
pub(crate) struct Records {
    /// What the learners ran, unless that was someone's own program.
    pub(crate) app: Option<App>,
    /// Someone's own state machine, where the checker can run a copy of it.
    pub(crate) machine: Option<Factory>,
    pub(crate) value_bytes: usize,
    /// Whether a value that is no batch can only be one that someone's own switch has mangled.
    pub(crate) only_batches: bool,
    pub(crate) logs: Vec<Record>,
    /// Each with its size from before the logs were first looked at. In a running lab, only the
    /// acknowledgements up to there are sure to be in them.
    pub(crate) histories: Vec<(Record, u64)>,
    pub(crate) findings: Vec<Finding>,
}

/// What a learner's log is renamed to when the learner is wiped. `check` still reads it.
pub(crate) fn wiped_name(learner: &str, boot: u32) -> String {
    format!("{learner}@{boot}.log")
}

impl Record {
    /// The node that wrote it.
    pub(crate) fn node(&self) -> &str {
        match self.name.strip_suffix(".history") {
            Some(stem) => stem.rsplit_once('.').map_or(stem, |(node, _)| node),
            None => self
                .name
                .split('@')
                .next()
                .map_or("", |stem| stem.strip_suffix(".log").unwrap_or(stem)),
        }
    }

    pub(crate) fn error(&self, error: RecordError) -> Error {
        let exit = match error {
            RecordError::Damaged(_) => Exit::Violation,
            RecordError::Version(_) => Exit::BadInput,
            RecordError::Io(_) => Exit::Machine,
        };
        exit.because(format_args!("{} is {error}", self.name))
    }

    pub(crate) fn size(&self) -> u64 {
        self.medium.size().unwrap_or(0)
    }
}

/// How far a log reaches before any damage.
pub(crate) fn last_instance(log: Arc<dyn Medium>) -> Instance {
    let mut reader = Reader::new(log, LOG, 0);
    std::iter::from_fn(|| reader.next(|body| Some(Entry::parse(body)?.instance)).ok()?)
        .last()
        .unwrap_or_default()
}

impl Records {
    pub(crate) fn empty(topology: &Topology) -> Records {
        let custom =
            topology.nodes.iter().any(|node| node.is(Role::Learner) && node.program.is_some());
        Records {
            app: (!custom).then_some(topology.app),
            value_bytes: topology.params.layout.value_bytes,
            ..Records::default()
        }
    }

    pub(crate) fn of(run: &Run, topology: &Topology) -> Result<Records> {
        let mut records = Records::empty(topology);
        let mut find = |kind: ViolationKind, node: Option<String>, message: String| {
            records.findings.push(Finding { kind, nodes: node.into_iter().collect(), message });
        };
        let folder = run.records_folder();
        match events::read(run) {
            Err(error) => find(
                ViolationKind::DamagedRecord,
                None,
                format!("events.jsonl cannot be read, so a crash could go unseen: {error}"),
            ),
            Ok(events) => {
                let happened = |kind: Kind| events.iter().any(|event| event.kind == kind);
                let programs = || topology.nodes.iter().filter(|node| node.program.is_some());
                records.only_batches = programs().any(Node::has_pipeline)
                    && programs().all(Node::has_pipeline)
                    && !happened(Kind::Exec);
                let (ended, size) = (happened(Kind::Down), |file: &str| {
                    fs::metadata(folder.join(file)).map(|file| file.len()).ok()
                });
                for event in events {
                    match event.kind {
                        Kind::Crash => find(ViolationKind::Crash, event.node, event.text),
                        Kind::Violation => find(ViolationKind::BadChoice, event.node, event.text),
                        Kind::Record if ended && size(&event.text) == Some(0) => find(
                            ViolationKind::DamagedRecord,
                            event.node,
                            format!("{} is empty", event.text),
                        ),
                        Kind::Record if size(&event.text).is_none() => find(
                            ViolationKind::MissingRecord,
                            event.node,
                            format!("{} is missing", event.text),
                        ),
                        _ => {}
                    }
                }
            }
        }
        let action = || during(format!("read {}", folder.display()));
        let names = fs::read_dir(&folder)
            .map_err(action())?
            .flatten()
            .filter_map(|entry| entry.file_name().into_string().ok());
        let mut names: Vec<String> =
            names.filter(|name| name.ends_with(".log") || name.ends_with(".history")).collect();
        names.sort_by_key(|name| (name.len(), name.clone()));
        for name in names {
            let record = Record {
                medium: Arc::new(File::open(folder.join(&name)).map_err(action())?),
                name,
            };
            if record.name.ends_with(".log") {
                records.logs.push(record);
            } else {
                records.histories.push((record.clone(), record.size()));
            }
        }
        Ok(records)
    }
}
