//! The logs and histories of a run, real or simulated.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::Path;
use std::sync::Arc;

use paxlab_hosts::StateMachine;
use paxlab_hosts::internal::{
    Conflict, Disk, Folder, Format, Speculated, Speculative, Whole, conflicts_path, log_name,
    segment_of,
};
use paxlab_nic::internal::during;
use paxlab_wire::internal::Instance;

use super::describe::contrast;
use super::events::{self, Kind};
use super::file::{Loss, Record, loss, unreadable, writer};
use super::run::{Run, is_live};
use super::violation::{Violation, ViolationKind};
use crate::base::error::Result;
use crate::topology::{App, Node, Role, Topology};

/// Makes a state machine in its initial state.
pub(crate) type Factory = Arc<dyn Fn() -> Box<dyn StateMachine> + Send + Sync>;

/// The file of a check that has freed some records, and its format.
pub(crate) const CHECKPOINT: (&str, Format) =
    ("checkpoint", Format { magic: *b"paxlabCP", version: 1 });

/// What to tell a person who reads records that have a checkpoint.
pub(crate) const THINNED: &str = "records.keep has freed the older records, so only the newest requests are shown; the verdict covers them all";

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
    /// What replicas have run ahead of their logs, each after the name of that log.
    pub(crate) speculative: Vec<(String, Result<Vec<Speculated>>)>,
    /// How many replicas must have run an entry for it to stand.
    pub(crate) superquorum: usize,
    pub(crate) checkpoint: Option<Result<Whole>>,
    /// The names of those that the lab's events say it wrote.
    pub(crate) expected: Vec<String>,
    /// Whether they may have grown while they were opened.
    pub(crate) is_live: bool,
    /// What is wrong apart from the logs and histories.
    pub(crate) findings: Vec<Violation>,
    /// The number of each history's clock, by its name. One that is not here has clock 0.
    pub(crate) clocks: BTreeMap<String, usize>,
    /// What they cannot show, if they were gathered from standalone nodes.
    pub(crate) left_out: Option<Vec<String>>,
    /// Whether some were freed with no check before.
    pub(crate) is_unchecked: bool,
}

/// The logs or the histories among `files`, in the order that people would count them.
fn names<'a>(files: &'a [String], ending: &str) -> Vec<&'a str> {
    let mut names = Vec::from_iter(files.iter().filter_map(|file| Some(segment_of(file)?.0)));
    names.retain(|name| name.ends_with(ending));
    names.sort_by_key(|name| (name.len(), *name));
    names.dedup();
    names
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

/// Worked out here, so that the check does not take the nodes' word for it.
fn superquorum(replicas: usize) -> usize {
    let majority = replicas / 2 + 1;
    (majority..replicas).find(|size| 2 * size + majority > 2 * replicas).unwrap_or(replicas)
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
            superquorum: superquorum(topology.members.acceptors.into()),
            ..Records::default()
        }
    }

    /// Adds the logs in `folders`, and the histories and the checkpoint in the first of them.
    pub(crate) fn gather(mut self, folders: &[Arc<dyn Folder>]) -> io::Result<Records> {
        let ((file, format), first) = (CHECKPOINT, &folders[0]);
        let checkpoint = Whole::open(&**first, file, format).transpose();
        self.checkpoint = checkpoint.map(|it| it.map_err(|error| unreadable(file, error)));
        let is_thinned = self.checkpoint.is_some();
        let open = |folder: &Arc<dyn Folder>, ending: &str| -> io::Result<Vec<Record>> {
            let files = folder.list()?;
            let open = |name| Ok(Record { is_thinned, ..Record::open(folder, &files, name)? });
            names(&files, ending).into_iter().map(open).collect()
        };
        let settled = open(first, ".history")?.into_iter().map(|it| (it.name, it.size));
        let settled = BTreeMap::from_iter(settled);
        // Before the logs, since an entry leaves these only once it is in one.
        for folder in folders {
            self.read_speculative(&**folder)?;
        }
        for folder in folders {
            self.logs.extend(open(folder, ".log")?);
        }
        // Again, so that they hold every request that the logs do.
        for history in open(first, ".history")? {
            let size = settled.get(&history.name).copied().unwrap_or(0);
            self.histories.push((history, size));
        }
        Ok(self)
    }

    fn read_speculative(&mut self, folder: &dyn Folder) -> io::Result<()> {
        for file in folder.list()? {
            if let Some(log) = file.strip_suffix(Speculative::ENDING)
                && let Some(medium) = folder.find(&file)?
            {
                let entries = Speculative::read(medium, Instance(0));
                self.speculative.push((log.into(), entries.map_err(|it| unreadable(&file, it))));
            }
        }
        Ok(())
    }

    /// Every log and history.
    pub(crate) fn all(&self) -> impl Iterator<Item = &Record> {
        self.logs.iter().chain(self.histories.iter().map(|(history, _)| history))
    }

    /// Takes what the lab's events say. Returns whether it has ended.
    fn read_events(&mut self, run: &Run) -> bool {
        let mut find = |kind: ViolationKind, node: Option<String>, message: String| {
            self.findings.push(Violation::outside(kind, node, message));
        };
        let events = match events::read(run) {
            Ok(events) => events,
            Err(error) => {
                let why =
                    format!("events.jsonl cannot be read, so a crash could go unseen: {error}");
                find(ViolationKind::DamagedRecord, None, why);
                return false;
            }
        };
        let happened = |kind: Kind| events.iter().any(|event| event.kind == kind);
        self.only_batches &= !happened(Kind::Exec);
        if !happened(Kind::Up) {
            let why = "the lab never came up, so there is nothing to check";
            find(ViolationKind::NeverUp, None, why.into());
        }
        let has_ended = happened(Kind::Down);
        for event in events {
            match event.kind {
                Kind::Crash => find(ViolationKind::Crash, event.node, event.text),
                Kind::Violation => find(ViolationKind::BadChoice, event.node, event.text),
                Kind::Record => {
                    let was_cut = matches!(loss(&event.text), Some((_, Loss::Cut)));
                    let gone = was_cut.then(|| log_name(writer(&event.text)));
                    self.expected.retain(|name| *name != event.text && Some(name) != gone.as_ref());
                    self.expected.push(event.text);
                }
                _ => {}
            }
        }
        has_ended
    }

    pub(super) fn read_conflicts(&mut self, folder: &Path, topology: &Topology) -> Result {
        for learner in topology.members.learners.iter().map(|id| topology.name_of(*id)) {
            let lines = match fs::read(conflicts_path(folder, learner)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                lines => lines.map_err(during(format!("read {}", folder.display())))?,
            };
            // A file that a full disk left empty or torn still says that there was one.
            self.findings.extend(lines.trim_ascii_end().split(|byte| *byte == b'\n').map(|line| {
                match serde_json::from_slice(line) {
                    Ok(conflict) => second_value(topology, learner, &conflict),
                    Err(_) => Violation::outside(ViolationKind::BadChoice, Some(learner.into()), format!("{learner} saw a second value chosen, and its record of that cannot be read")),
                }
            }));
        }
        Ok(())
    }

    /// A node that has started has written at least a header.
    pub(super) fn find_empty(&mut self) {
        let empty = self.all().filter(|it| it.size == 0 && self.expected.contains(&it.name));
        let empty = Vec::from_iter(empty.map(|record| {
            let why = format!("{} is empty", record.name);
            Violation::outside(ViolationKind::DamagedRecord, Some(record.node().into()), why)
        }));
        self.findings.extend(empty);
    }

    pub(crate) fn of(run: &Run, topology: &Topology) -> Result<Records> {
        let mut records = Records { is_live: is_live(&run.folder), ..Records::empty(topology) };
        let folder = run.records_folder();
        let action = || during(format!("read {}", folder.display()));
        // Some file systems have no locks. Then only a running lab can be misread.
        let lock = run.records_lock().inspect(|lock| _ = lock.lock_shared()).map_err(action())?;
        let has_ended = records.read_events(run);
        records.read_conflicts(&folder, topology)?;
        let mut records = records.gather(&[Arc::new(Disk(folder.clone()))]).map_err(action())?;
        drop(lock);
        if has_ended {
            records.find_empty();
        }
        Ok(records)
    }
}
