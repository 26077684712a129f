//! One round of one subject: a new lab, the faults and the load, and the check.

use std::fs;

use indicatif::ProgressBar;
use paxlab_nic::internal::during;

use super::{Event, Subject};
use crate::backend::Backend;
use crate::backend::status::LabStatus;
use crate::base::error::{Result, bad_input};
use crate::base::home::home;
use crate::fault::{Fault, NodeFault};
use crate::ops::load::{Latency, LoadReport};
use crate::ops::{apply, records};
use crate::real::launch::launch;
use crate::scenario::runner::lab_name;
use crate::sim::Sim;
use crate::topology::Role;

pub(super) struct Figures {
    pub(super) per_second: f64,
    pub(super) latency: Option<Latency>,
    pub(super) frames_per_decision: Option<f64>,
    pub(super) slow_share: Option<f64>,
}

/// The figures, if the load came to an end, and whether the round passed.
type Round = (Option<Figures>, Result);

fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// A decision is slow if no fast quorum made it. Where there are none, it is if it took a repair.
fn slow_share(status: &LabStatus, instances: u64) -> Option<f64> {
    let sum = |role: Role, counter: &str| -> u64 {
        status.with(role).filter_map(|node| node.counters.get(counter)).sum()
    };
    let [fast, slow] = ["fast_decisions", "slow_decisions"].map(|it| sum(Role::Learner, it));
    match status.fast_quorum {
        Some(_) => share(slow, fast + slow),
        None => share(sum(Role::Coordinator, "repaired").min(instances), instances),
    }
}

fn happen(lab: &mut dyn Backend, events: &[Event]) -> Result {
    events.iter().try_for_each(|event| match event {
        Event::Fault(it) => apply(lab, it).map(drop),
        Event::Sleep(span) => {
            lab.sleep(*span);
            Ok(())
        }
    })
}

fn work(subject: &Subject, lab: &mut dyn Backend) -> Result<Round> {
    let first_sleep = subject.events.iter().position(|event| matches!(event, Event::Sleep(_)));
    let (before, meanwhile) = subject.events.split_at(first_sleep.unwrap_or(subject.events.len()));
    happen(lab, before)?;
    let frames_before = lab.frames();
    let running = subject.load.clone().begin(lab)?;
    happen(lab, meanwhile)?;
    let (report, verdict) = running.finish(lab, &ProgressBar::hidden(), &mut |_| ());
    let sleep =
        |event: &Event| if let Event::Sleep(span) = event { span.as_secs_f64() } else { 0.0 };
    if verdict.is_ok() && meanwhile.iter().map(sleep).sum::<f64>() > report.seconds {
        return Err(bad_input("the load ended before the faults did; make it longer"));
    }
    let frames = lab.frames().zip(frames_before).map(|(now, before)| now.saturating_sub(before));
    let status = lab.status()?;
    let instances = status.nodes.iter().filter_map(|node| node.applied).max().unwrap_or_default().0;
    let LoadReport { per_second, latency_us, acknowledged, .. } = report;
    let figures = Figures {
        per_second,
        latency: (acknowledged > 0).then_some(latency_us),
        frames_per_decision: frames.and_then(|frames| share(frames, instances)),
        slow_share: slow_share(&status, instances),
    };
    Ok((Some(figures), verdict))
}

/// What the check found comes first, since it is the likelier cause of a failed load.
fn checked(lab: &mut dyn Backend, worked: Result<Round>) -> Result<Round> {
    let (figures, verdict) = worked.unwrap_or_else(|error| (None, Err(error)));
    Ok((figures, records::check(lab, &ProgressBar::hidden())?.result().and(verdict)))
}

pub(super) fn simulated(subject: &Subject, seed: u64) -> Result<Round> {
    let mut sim = Sim::new(&subject.topology, &Default::default(), seed)?;
    let worked = work(subject, &mut sim);
    let (figures, verdict) = checked(&mut sim, worked)?;
    Ok((figures, verdict.map_err(|error| error.within(format_args!("seed {seed}")))))
}

/// Only the folder of a run that failed is kept.
pub(super) fn real(subject: &Subject) -> Result<Round> {
    let Subject { source, topology, .. } = subject;
    let mut launched = launch(&home()?, &lab_name(topology), source, topology)?;
    let worked = work(subject, &mut launched.lab);
    launched.lab.down()?;
    let (mut figures, verdict) = checked(&mut launched.lab, worked)?;
    // A node that starts again has forgotten how many frames came to it in bundles.
    let restarts = |it: &Event| {
        matches!(it, Event::Fault(Fault::Nodes(NodeFault::Restart(_), _) | Fault::Recover { .. }))
    };
    if let Some(figures) = figures.as_mut().filter(|_| subject.events.iter().any(restarts)) {
        figures.frames_per_decision = None;
    }
    let folder = &launched.lab.run.folder;
    if verdict.is_ok() {
        fs::remove_dir_all(folder).map_err(during(format_args!("delete {}", folder.display())))?;
    }
    Ok((figures, verdict.map_err(|error| error.within(folder.display()))))
}
