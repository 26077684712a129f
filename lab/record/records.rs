//! The logs and histories of a run, real or simulated.

use std::fs::{self, File};
use std::io;
use std::sync::Arc;

use paxlab_hosts::StateMachine;
use paxlab_hosts::internal::{Conflict, Entry, LOG, Medium, Reader, RecordError, conflicts_path};
use paxlab_nic::internal::during;
use paxlab_wire::internal::Instance;

use super::describe::contrast;
use super::events::{self, Kind};
use super::run::Run;
use super::violation::{Violation, ViolationKind};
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
    /// What is wrong apart from the logs and histories.
    pub(crate) findings: Vec<Violation>,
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

pub(crate) fn second_value(topology: &Topology, learner: &str, conflict: &Conflict) -> Violation {
    let Conflict { instance, logged, other, round, from } = conflict;
    let values = contrast(
        [logged.as_deref().unwrap_or_default(), other],
        topology.params.layout.value_bytes,
    );
    let from = from.iter().filter_map(|id| Some(topology.nodes.get(id.index())?.name.as_str()));
    let from = Vec::from_iter(from).join(", ");
    let how = round
        .map_or(format!("{from} told it of"), |round| format!("in round {round} {from} voted for"));
    Violation {
        kind: ViolationKind::BadChoice,
        message: format!(
            "instance {instance}: two values were chosen: {learner} has {}, but {how} {}",
            values[0], values[1]
        ),
        instance: Some(instance.0),
        nodes: vec![learner.into()],
        values: values.into(),
    }
}

impl Records {
    pub(crate) fn empty(topology: &Topology) -> Records {
        let custom =
            topology.nodes.iter().any(|node| node.is(Role::Learner) && node.program.is_some());
        let foreign =
            || topology.nodes.iter().filter(|node| node.program.is_some() || node.p4.is_some());
        Records {
            only_batches: foreign().any(Node::has_pipeline) && foreign().all(Node::has_pipeline),
            app: (!custom).then_some(topology.app),
            value_bytes: topology.params.layout.value_bytes,
            ..Records::default()
        }
    }

    pub(crate) fn of(run: &Run, topology: &Topology) -> Result<Records> {
        let mut records = Records::empty(topology);
        let mut find = |kind: ViolationKind, node: Option<String>, message: String| {
            records.findings.push(Violation::outside(kind, node, message));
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
                records.only_batches &= !happened(Kind::Exec);
                let (ended, size) = (happened(Kind::Down), |file: &str| {
                    fs::metadata(folder.join(file)).map(|file| file.len()).ok()
                });
                if !happened(Kind::Up) {
                    find(
                        ViolationKind::NeverUp,
                        None,
                        "the lab never came up, so there is nothing to check".into(),
                    );
                }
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
        for learner in topology.members.learners.iter().map(|id| topology.name_of(*id)) {
            let lines = match fs::read(conflicts_path(&folder, learner)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                lines => lines.map_err(action())?,
            };
            // A file that a full disk left empty or torn still says that there was one.
            records.findings.extend(lines.trim_ascii_end().split(|byte| *byte == b'\n').map(|line| {
                match serde_json::from_slice(line) {
                    Ok(conflict) => second_value(topology, learner, &conflict),
                    Err(_) => Violation::outside(ViolationKind::BadChoice, Some(learner.into()), format!("{learner} saw a second value chosen, and its record of that cannot be read")),
                }
            }));
        }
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
