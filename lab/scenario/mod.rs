//! Scenarios: a topology and steps, all checked before anything starts.

pub(crate) mod chaos;
pub(crate) mod compare;
pub(crate) mod file;
pub(crate) mod junit;
pub(crate) mod runner;
pub(crate) mod stage;
pub(crate) mod step;

use std::path::{Path, PathBuf};

use crate::base::error::{Error, Result};
use crate::base::input::shapes::ShortOr;
use crate::base::input::text;
use crate::base::input::yaml::{Document, MAX_FILE_BYTES};
use crate::sim::Sim;
use crate::sim::application::Application;
use crate::topology::source::Source;
use crate::topology::{Topology, check_ours};
use file::{Expectation, ScenarioFile, StepEntry};
use step::{Reading, Step};

#[derive(Clone)]
pub(crate) struct Scenario {
    pub(crate) name: String,
    pub(crate) source: Source,
    pub(crate) topology: Topology,
    pub(crate) application: Application,
    /// Where its steps run.
    pub(crate) folder: PathBuf,
    pub(crate) seed: u64,
    pub(crate) expectation: Expectation,
    pub(crate) steps: Vec<Step>,
}

impl Scenario {
    pub(crate) fn load(path: &Path, reading: Reading) -> Result<Scenario> {
        let document =
            Document::parse(&path.display().to_string(), &text::read(path, MAX_FILE_BYTES)?)?;
        Scenario::read(&document, &std::path::absolute(path).unwrap_or(path.into()), reading)
    }

    /// A scenario, or a topology as one with no steps.
    pub(crate) fn or_topology(file: &Path, reading: Reading) -> Result<Scenario> {
        let source = Source::find(file, Path::new(""))?;
        let document = source.document()?;
        if document.has_key("steps") {
            return Scenario::read(&document, &source.origin, reading);
        }
        let topology = source.load()?;
        if reading.simulated {
            Sim::supports(&topology)?;
        }
        Ok(Scenario::new(topology.name.clone(), source, topology))
    }

    /// With no steps yet.
    pub(crate) fn new(name: String, source: Source, topology: Topology) -> Scenario {
        Scenario {
            name,
            folder: topology.folder.clone(),
            source,
            topology,
            application: Application::default(),
            seed: 0,
            expectation: Expectation::Ok,
            steps: Vec::new(),
        }
    }

    pub(crate) fn read(document: &Document, path: &Path, reading: Reading) -> Result<Scenario> {
        let folder = path.parent().unwrap_or(path);
        // A scenario may share its name with the shipped topology that it uses.
        Scenario::read_on(document, path, reading, |name| match folder.join(name) == path {
            true => Source::shipped(name),
            false => Source::find(Path::new(name), folder),
        })
    }

    /// `find` gives the topology that the scenario names.
    pub(crate) fn read_on(
        document: &Document,
        path: &Path,
        reading: Reading,
        find: impl FnOnce(&str) -> Result<Source>,
    ) -> Result<Scenario> {
        check_ours(document)?;
        if document.has_key("nodes") {
            return Err(document.error(&["nodes"], "this is a topology, not a scenario; name it under `topology:` in a file with `steps:`"));
        }
        let (file, folder): (ScenarioFile, _) = (document.read()?, path.parent().unwrap_or(path));
        let at_topology =
            |error: Error| Error { exit: error.exit, ..document.error(&["topology"], error) };
        let mut source = find(&file.topology).map_err(at_topology)?;
        (source.paxos, source.datapath) = (file.paxos.unwrap_or_default(), file.datapath);
        (source.records, source.target) = (file.records.unwrap_or_default(), file.target);
        let topology = source.load().map_err(at_topology)?;
        if reading.simulated {
            Sim::supports(&topology).map_err(at_topology)?;
        }
        if file.steps.is_empty() {
            return Err(document
                .error(&["steps"], "there are no steps, so nothing would be tested; add one"));
        }
        let steps = file.steps.into_iter().enumerate().map(|(position, step)| {
            let entry = match step {
                ShortOr::Short(line) => StepEntry { line, ..StepEntry::default() },
                ShortOr::Map(entry) => entry,
            };
            let place = format!("step {} (`{}`)", position + 1, entry.line);
            Step::read(entry, &topology, folder, reading).map_err(|error| {
                document.error(&["steps", &position.to_string()], error.within(place))
            })
        });
        Ok(Scenario {
            steps: steps.collect::<Result<_>>()?,
            name: file
                .name
                .unwrap_or_else(|| path.file_stem().unwrap_or_default().to_string_lossy().into()),
            source,
            topology,
            application: Application::default(),
            folder: folder.into(),
            seed: file.seed.unwrap_or(0),
            expectation: file.check.unwrap_or(Expectation::Ok),
        })
    }

    /// The scenario as a file that can be kept anywhere.
    pub(crate) fn to_yaml(&self) -> String {
        let step = |step: &Step| match (StepEntry { line: step.to_string(), ..step.entry.clone() })
        {
            StepEntry { line, background: None, output: None, exit: None, timeout: None } => {
                ShortOr::Short(line)
            }
            entry => ShortOr::Map(entry),
        };
        crate::base::input::yaml::write(&ScenarioFile {
            name: None,
            topology: self.source.origin.to_string_lossy().into(),
            paxos: Some(self.source.paxos).filter(|paxos| *paxos != Default::default()),
            records: Some(self.source.records).filter(|records| *records != Default::default()),
            datapath: self.source.datapath,
            target: self.source.target,
            seed: Some(self.seed),
            check: Some(self.expectation).filter(|it| *it != Expectation::Ok),
            steps: self.steps.iter().map(step).collect(),
        })
    }
}
