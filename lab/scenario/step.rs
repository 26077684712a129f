//! One step of a scenario: what it does, and what it must print and return.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::file::StepEntry;
use crate::base::error::{Error, Exit, Result, bad_input};
use crate::base::input::scalar::Span;
use crate::base::show;
use crate::ops::Op;
use crate::render::Output;
use crate::sim::Sim;
use crate::topology::Topology;

#[derive(Clone, Debug)]
pub(crate) enum Action {
    Sleep(Duration),
    Op {
        op: Op,
        json: bool,
    },
    /// A command that enters the lab's namespaces or writes files, and so takes a process. The
    /// simulator may have a way of its own.
    Process {
        words: Vec<String>,
        json: bool,
        simulated: Option<Watcher>,
    },
    /// Loses the simulated message of this number.
    Drop(u64),
    /// Bad input, in a step that expects it.
    Refused(Error),
}

/// The rest of a simulated step that has begun.
pub(crate) type Rest = Box<dyn FnOnce(&mut Sim, &mut Output<'_>) -> Result>;

type Begin = dyn Fn(&mut Sim) -> Result<Rest> + Send + Sync;

/// Begins a `trace` or `capture` in the simulator.
#[derive(Clone)]
pub(crate) struct Watcher(pub(crate) Arc<Begin>);

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Watcher")
    }
}

/// The action of a well-formed command line, or what is wrong with its arguments.
pub(crate) type Parsed = Result<Action>;

/// Reads the words of a step, whose files are in the given folder. The command line supplies it.
pub(crate) type Parser = fn(&[String], &Topology, &Path) -> Result<Parsed>;

/// How the steps of a file are read.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) parser: Parser,
    /// Whether to refuse what only a real lab can do.
    pub(crate) simulated: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Step {
    /// As it was written. A generated step has no `line`.
    pub(crate) entry: StepEntry,
    pub(crate) action: Action,
}

fn split(line: &str) -> Result<Vec<String>> {
    let mut words = shlex::split(line).ok_or_else(|| bad_input("a quote is not closed"))?;
    if words.first().is_some_and(|word| word == "paxlab") {
        words.remove(0);
    }
    let is_operator = |word: &&str| {
        ["|", "||", "&&", "&", "<"].contains(word)
            || word.ends_with(';')
            || word.trim_start_matches(['1', '2']).starts_with('>')
    };
    if let Some(operator) =
        line.split_whitespace().filter(is_operator).find(|raw| words.iter().any(|word| word == raw))
    {
        return Err(bad_input(format_args!(
            "no shell reads a step, so `{operator}` would be a plain argument; quote it, or use exec NODE -- sh -c '...'"
        )));
    }
    Ok(words)
}

fn sleep(words: &[String], entry: &StepEntry) -> Result<Action> {
    let [_, span] = words else {
        return Err(bad_input("sleep takes one duration, such as 250ms"));
    };
    if *entry != (StepEntry { line: entry.line.clone(), ..StepEntry::default() }) {
        return Err(bad_input("sleep prints nothing and cannot fail; write it as a plain step"));
    }
    Ok(Action::Sleep(span.parse::<Span>().map_err(bad_input)?.0))
}

/// Reads the step `drop NUMBER`.
pub(crate) fn drop_action(words: &[String], simulated: bool) -> Result<Action> {
    match words {
        _ if !simulated => Err(bad_input("only the simulator numbers its messages; add --sim")),
        [_, number] if let Ok(number) = number.parse() => Ok(Action::Drop(number)),
        _ => Err(bad_input("drop takes the number of one message, as `paxlab ui` shows it")),
    }
}

impl Step {
    pub(crate) fn of(op: Op) -> Step {
        Step { entry: StepEntry::default(), action: Action::Op { op, json: false } }
    }

    pub(crate) fn sleep(span: Duration) -> Step {
        Step { entry: StepEntry::default(), action: Action::Sleep(span) }
    }

    pub(crate) fn in_background(self) -> Step {
        Step { entry: StepEntry { background: Some(true), ..self.entry }, ..self }
    }

    pub(crate) fn read(
        entry: StepEntry,
        topology: &Topology,
        folder: &Path,
        reading: Reading,
    ) -> Result<Step> {
        let words = split(&entry.line)?;
        if words.first().is_some_and(|word| word == "sleep") {
            return Ok(Step { action: sleep(&words, &entry)?, entry });
        }
        if entry.output.as_deref() == Some("") {
            return Err(bad_input(
                "an empty `output` would match anything; give the text to look for",
            ));
        }
        let parsed = match words.first().is_some_and(|word| word == "drop") {
            true => Ok(drop_action(&words, reading.simulated)?),
            false => (reading.parser)(&words, topology, folder)?,
        };
        let step = if entry.exit == Some(Exit::BadInput as u8) {
            Step { entry, action: parsed.unwrap_or_else(Action::Refused) }
        } else {
            let step = Step { entry, action: parsed? };
            step.op().map_or(Ok(()), |op| op.validate(topology)).map(|()| step)?
        };
        let simulates = !matches!(step.action, Action::Process { simulated: None, .. })
            && (!step.is_background() || step.overlaps());
        if reading.simulated && !simulates {
            let how = if step.is_background() { " in the background" } else { "" };
            return Err(bad_input(format_args!(
                "the simulator cannot do this{how}; leave out --sim"
            )));
        }
        Ok(step)
    }

    pub(crate) fn op(&self) -> Option<&Op> {
        if let Action::Op { op, .. } = &self.action { Some(op) } else { None }
    }

    /// Whether the simulator can go on with other steps once it has begun this one.
    pub(crate) fn overlaps(&self) -> bool {
        match &self.action {
            Action::Op { op, .. } => op.begins_whole(),
            // It could not tell when a watcher ends, and so not hold it to a timeout.
            Action::Process { .. } => self.entry.timeout.is_none(),
            Action::Sleep(_) => false,
            Action::Drop(_) | Action::Refused(_) => true,
        }
    }

    pub(crate) fn is_background(&self) -> bool {
        self.entry.background == Some(true)
    }
}

/// Its command line.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.action {
            Action::Sleep(span) if self.entry.line.is_empty() => {
                write!(f, "sleep {}", show::duration(*span))
            }
            Action::Op { op, .. } if self.entry.line.is_empty() => op.fmt(f),
            Action::Drop(number) => write!(f, "drop {number}"),
            _ => f.write_str(&self.entry.line),
        }
    }
}
