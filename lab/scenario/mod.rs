//! Scenarios: a topology and steps, all checked before anything starts.

pub(crate) mod chaos;
pub(crate) mod file;
pub(crate) mod junit;
pub(crate) mod runner;
mod stage;

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{CommandFactory, FromArgMatches};

use crate::base::error::{Exit, Result, bad_input};
use crate::base::input::scalar::Span;
use crate::base::input::shapes::ShortOr;
use crate::base::input::text;
use crate::base::input::yaml::{Document, MAX_FILE_BYTES};
use crate::cli::{Cli, Command, LabCommand};
use crate::sim::Sim;
use crate::topology::Topology;
use crate::topology::source::Source;
use file::{Expectation, ScenarioFile, StepEntry};

#[derive(Clone, Debug)]
pub(crate) enum Action {
    Sleep(Duration),
    /// The words of a command line, and the command if the simulator could run it.
    Run {
        words: Vec<String>,
        command: Option<LabCommand>,
        json: bool,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub(crate) entry: StepEntry,
    pub(crate) action: Action,
}

#[derive(Clone)]
pub(crate) struct Scenario {
    pub(crate) name: String,
    pub(crate) source: Source,
    pub(crate) topology: Topology,
    /// Where its steps run.
    pub(crate) folder: PathBuf,
    pub(crate) seed: u64,
    pub(crate) expectation: Expectation,
    pub(crate) steps: Vec<Step>,
}

fn parse(words: &[String]) -> Result<Cli> {
    thread_local! {
        // Building the parser takes longer than simulating a step.
        static PARSER: RefCell<clap::Command> = RefCell::new(Cli::command().no_binary_name(true).mut_arg("lab", |lab| lab.env(None)));
    }
    let matches = PARSER.with_borrow_mut(|parser| parser.try_get_matches_from_mut(words));
    matches.and_then(|matches| Cli::from_arg_matches(&matches)).map_err(|error| {
        let text = error.to_string();
        let cause = text
            .split("\nUsage:")
            .next()
            .unwrap_or_default()
            .split("\nFor more information")
            .next()
            .unwrap_or_default();
        bad_input(
            cause.trim_start_matches("error: ").split_whitespace().collect::<Vec<_>>().join(" "),
        )
    })
}

impl Step {
    pub(crate) fn new(
        entry: StepEntry,
        topology: &Topology,
        folder: &Path,
        simulated: bool,
    ) -> Result<Step> {
        let mut words =
            shlex::split(&entry.line).ok_or_else(|| bad_input("a quote is not closed"))?;
        if words.first().is_some_and(|word| word == "paxlab") {
            words.remove(0);
        }
        let is_operator = |word: &&str| {
            ["|", "||", "&&", "&", "<"].contains(word)
                || word.ends_with(';')
                || word.trim_start_matches(['1', '2']).starts_with('>')
        };
        if let Some(operator) = entry
            .line
            .split_whitespace()
            .filter(is_operator)
            .find(|raw| words.iter().any(|word| word == raw))
        {
            return Err(bad_input(format_args!(
                "no shell reads a step, so `{operator}` would be a plain argument; quote it, or use exec NODE -- sh -c '...'"
            )));
        }
        if words.first().is_some_and(|word| word == "sleep") {
            let [_, span] = &words[..] else {
                return Err(bad_input("sleep takes one duration, such as 250ms"));
            };
            if entry != (StepEntry { line: entry.line.clone(), ..StepEntry::default() }) {
                return Err(bad_input(
                    "sleep prints nothing and cannot fail; write it as a plain step",
                ));
            }
            return Ok(Step {
                action: Action::Sleep(span.parse::<Span>().map_err(bad_input)?.0),
                entry,
            });
        }
        if entry.output.as_deref() == Some("") {
            return Err(bad_input(
                "an empty `output` would match anything; give the text to look for",
            ));
        }
        let Cli { lab, json, mut command } = parse(&words)?;
        if !command.is_step() || lab.is_some() {
            return Err(bad_input(
                "a step acts on the scenario's own lab, which `run` starts and stops; remove this one",
            ));
        }
        if let Command::Lab(command) = &mut command {
            command.rebase(folder);
        }
        if entry.exit != Some(Exit::BadInput as u8) {
            command.validate_step(topology)?;
        }
        let background = entry.background == Some(true);
        let command = match command {
            Command::Lab(command) if !simulated || command.simulates(background) => Some(command),
            _ if !simulated => None,
            _ => {
                return Err(bad_input(format_args!(
                    "the simulator cannot do this{}; leave out --sim",
                    if background { " in the background" } else { "" }
                )));
            }
        };
        Ok(Step { entry, action: Action::Run { words, command, json } })
    }

    pub(crate) fn command(&self) -> Option<&LabCommand> {
        match &self.action {
            Action::Run { command, .. } => command.as_ref(),
            Action::Sleep(_) => None,
        }
    }
}

impl Scenario {
    pub(crate) fn load(path: &Path, simulated: bool) -> Result<Scenario> {
        let document =
            Document::parse(&path.display().to_string(), &text::read(path, MAX_FILE_BYTES)?)?;
        Scenario::read(&document, &std::path::absolute(path).unwrap_or(path.into()), simulated)
    }

    pub(crate) fn read(document: &Document, path: &Path, simulated: bool) -> Result<Scenario> {
        if document.has_key("nodes") {
            return Err(document.error(&["nodes"], "this is a topology, not a scenario; name it under `topology:` in a file with `steps:`"));
        }
        let (file, folder): (ScenarioFile, _) = (document.read()?, path.parent().unwrap_or(path));
        let at_topology = |error: crate::base::error::Error| document.error(&["topology"], error);
        // A scenario may share its name with the shipped topology that it uses.
        let source = match folder.join(&file.topology) == path {
            true => Source::shipped(&file.topology),
            false => Source::find(Path::new(&file.topology), folder),
        };
        let mut source = source.map_err(at_topology)?;
        (source.paxos, source.datapath) = (file.paxos.unwrap_or_default(), file.datapath);
        let topology = source.load().map_err(at_topology)?;
        if simulated {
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
            Step::new(entry, &topology, folder, simulated).map_err(|error| {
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
            folder: folder.into(),
            seed: file.seed.unwrap_or(0),
            expectation: file.check.unwrap_or(Expectation::Ok),
        })
    }

    /// The scenario as a file that can be kept anywhere.
    pub(crate) fn to_yaml(&self) -> String {
        let step = |step: &Step| match step.entry.clone() {
            StepEntry { line, background: None, output: None, exit: None, timeout: None } => {
                ShortOr::Short(line)
            }
            entry => ShortOr::Map(entry),
        };
        crate::base::input::yaml::write(&ScenarioFile {
            name: None,
            topology: self.source.origin.to_string_lossy().into(),
            paxos: Some(self.source.paxos).filter(|paxos| *paxos != Default::default()),
            datapath: self.source.datapath,
            seed: Some(self.seed),
            check: None,
            steps: self.steps.iter().map(step).collect(),
        })
    }
}
