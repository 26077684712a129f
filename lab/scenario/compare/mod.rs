//! One workload on several topologies. Each round measures every one of them once, so that a slow
//! spell of the machine hits all alike.

mod measure;
mod path;
pub(crate) mod sweep;

use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::ProgressBar;
use paxlab_hosts::internal::Workload;
use paxlab_switch::internal::Registers;
use paxlab_wire::internal::Protocol;
use serde::Serialize;

use super::file::StepEntry;
use super::step::{Action, Reading, Step};
use crate::base::error::{Error, Result, bad_input};
use crate::fault::Fault;
use crate::ops::Op;
use crate::ops::load::{Latency, Load};
use crate::sim::Sim;
use crate::topology::source::Source;
use crate::topology::{App, Topology, plan};
use measure::Figures;
use sweep::Sweep;

pub(crate) struct Comparison {
    pub(crate) files: Vec<PathBuf>,
    pub(crate) load: Load,
    /// Command lines. Those before the first `sleep` come before the load.
    pub(crate) faults: Vec<String>,
    pub(crate) sweep: Option<Sweep>,
    pub(crate) rounds: u32,
    /// That of the first simulated round.
    pub(crate) seed: u64,
    pub(crate) reading: Reading,
}

enum Event {
    Fault(Fault<String>),
    Sleep(Duration),
}

/// One topology at one value of the sweep.
struct Subject {
    name: String,
    value: Option<String>,
    source: Source,
    topology: Topology,
    load: Load,
    events: Vec<Event>,
}

/// The medians of one subject's rounds. A figure is missing where no round gave one.
#[derive(Serialize)]
pub(crate) struct Row {
    pub(crate) name: String,
    /// That of the setting that is swept.
    pub(crate) value: Option<String>,
    pub(crate) protocol: Protocol,
    /// Whether every round did its work and passed the check.
    pub(crate) ok: bool,
    /// These two are those of one request in the simulator, with no fault.
    pub(crate) message_delays: Option<usize>,
    pub(crate) hops: Option<usize>,
    pub(crate) frames_per_decision: Option<f64>,
    pub(crate) per_second: Option<f64>,
    pub(crate) latency_us: Option<Latency>,
    /// From 0 to 1.
    pub(crate) slow_share: Option<f64>,
    /// Those of one acceptor.
    pub(crate) register_bytes: usize,
    #[serde(serialize_with = "message")]
    pub(crate) error: Option<Error>,
}

fn message<S: serde::Serializer>(
    error: &Option<Error>,
    to: S,
) -> std::result::Result<S::Ok, S::Error> {
    error.as_ref().map(|error| &error.message).serialize(to)
}

fn median(figures: impl Iterator<Item = f64>) -> Option<f64> {
    let mut sorted = Vec::from_iter(figures);
    sorted.sort_by(f64::total_cmp);
    Some((sorted.get(sorted.len() / 2)? + sorted[(sorted.len() - 1) / 2]) / 2.0)
}

impl Subject {
    fn row(self, rounds: Vec<(Option<Figures>, Result)>) -> Row {
        let of = |figure: fn(&Figures) -> Option<f64>| {
            median(rounds.iter().filter_map(|(figures, _)| figure(figures.as_ref()?)))
        };
        let latency = || {
            Some(Latency {
                p50: of(|it| Some(it.latency?.p50))?,
                p99: of(|it| Some(it.latency?.p99))?,
                max: of(|it| Some(it.latency?.max))?,
                mean: of(|it| Some(it.latency?.mean))?,
            })
        };
        // A violation comes before any other failure.
        let errors = rounds.iter().filter_map(|(_, verdict)| verdict.as_ref().err());
        let error = errors.min_by_key(|error| error.exit as u8).cloned();
        let path = path::of_one_request(&self.topology);
        Row {
            protocol: self.topology.params.protocol,
            ok: error.is_none(),
            message_delays: path.map(|path| path.messages),
            hops: path.map(|path| path.links),
            frames_per_decision: of(|it| it.frames_per_decision),
            per_second: of(|it| Some(it.per_second)),
            latency_us: latency(),
            slow_share: of(|it| it.slow_share),
            register_bytes: Registers::size(&plan::configs(&self.topology)[0]),
            error,
            name: self.name,
            value: self.value,
        }
    }
}

impl Comparison {
    fn event(&self, line: &str, topology: &Topology) -> Result<Event> {
        let entry = StepEntry { line: line.into(), ..StepEntry::default() };
        match Step::read(entry, topology, Path::new(""), self.reading)?.action {
            Action::Sleep(span) => Ok(Event::Sleep(span)),
            Action::Op { op: Op::Fault(fault), .. } => Ok(Event::Fault(fault)),
            _ => Err(bad_input("that is no fault; give one such as `kill leader`, or a `sleep`")),
        }
    }

    fn subject(&self, file: &Path, value: Option<&String>) -> Result<Subject> {
        let mut source = Source::find(file, Path::new(""))?;
        let (mut load, mut lines) = (self.load.clone(), self.faults.clone());
        if let Some((sweep, value)) = self.sweep.as_ref().zip(value) {
            sweep.set(value, &mut source, &mut load, &mut lines)?;
        }
        let topology = source.load()?;
        let within = |error: Error| error.within(file.display());
        if self.reading.simulated {
            Sim::supports(&topology).map_err(within)?;
        }
        let event = |line: &String| {
            self.event(line, &topology).map_err(|it| within(it.within(format_args!("`{line}`"))))
        };
        let events = lines.iter().map(event).collect::<Result<_>>()?;
        let (name, value) = (topology.name.clone(), value.cloned());
        Ok(Subject { name, value, source, topology, load, events })
    }

    /// All of them are found to be valid before any runs.
    fn subjects(&self) -> Result<Vec<Subject>> {
        let values =
            self.sweep.as_ref().map_or(vec![None], |it| it.values.iter().map(Some).collect());
        let pairs =
            self.files.iter().flat_map(|file| values.iter().map(move |value| (file, *value)));
        let mut subjects: Vec<Subject> =
            pairs.clone().map(|(file, value)| self.subject(file, value)).collect::<Result<_>>()?;
        let all_kv = subjects.iter().all(|subject| subject.topology.app == App::Kv);
        let names = Vec::from_iter(subjects.iter().map(|subject| subject.name.clone()));
        for (subject, (file, _)) in subjects.iter_mut().zip(pairs) {
            if names.iter().filter(|name| **name == subject.name).count() > values.len() {
                subject.name = file.display().to_string();
            }
            subject.load.workload.get_or_insert(if all_kv {
                Workload::Kv
            } else {
                Workload::Values
            });
            // Left to itself, the size would differ where a value field is small.
            subject.load.size.get_or_insert(if all_kv { 8 } else { 64 });
            let valid = Op::Load(subject.load.clone()).validate(&subject.topology);
            valid.map_err(|error| error.within(file.display()))?;
        }
        Ok(subjects)
    }

    /// A row for each topology and value. An error is one that kept a round from its verdict.
    pub(crate) fn run(&self, progress: &ProgressBar) -> Result<Vec<Row>> {
        let subjects = self.subjects()?;
        let mut results = Vec::from_iter(subjects.iter().map(|_| Vec::new()));
        progress.set_length(subjects.len() as u64 * u64::from(self.rounds));
        for round in 0..self.rounds {
            for (subject, results) in subjects.iter().zip(&mut results) {
                let seed = self.seed.wrapping_add(round.into());
                let measured = match self.reading.simulated {
                    true => measure::simulated(subject, seed),
                    false => measure::real(subject),
                };
                results.push(measured.map_err(|error| error.within(&subject.name))?);
                progress.inc(1);
            }
        }
        progress.finish_and_clear();
        Ok(subjects.into_iter().zip(results).map(|(subject, rounds)| subject.row(rounds)).collect())
    }
}
