//! What the page shows of any lab, as JSON. `page/view.d.ts` gives the shapes.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use paxlab_hosts::internal::{Line, log_name};
use paxlab_wire::internal::{Batch, Instance, NodeId, Time};
use serde_json::{Value, json};

use crate::backend::Backend;
use crate::backend::frame::Frame;
use crate::backend::status::LabStatus;
use crate::base::show;
use crate::observe::decode::Decoded;
use crate::observe::scene::Scene;
use crate::ops::records::check;
use crate::record::describe::describe;
use crate::scenario::stage::Performed;
use crate::scenario::step::Step;
use crate::topology::{Node, Role, Topology};

/// The newest instances, in the table of registers and logs.
const ROWS: u64 = 6;
const SAMPLES: usize = 160;
/// What is costly to find out rests this many times as long as it took.
pub(super) const REST: u32 = 40;
/// But what is on the page is seldom older than this.
const STALE: Duration = Duration::from_secs(1);
/// The messages that go on whether or not anything happens.
const CHATTER: [&str; 9] =
    ["heartbeat", "ack", "report", "ping", "pong", "fetch", "hello", "links", "level"];

pub(super) fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// Whether a frame is a message that the page shows.
pub(super) fn is_shown(topology: &Topology, frame: &Frame, chatter: bool) -> bool {
    Decoded::new(topology, frame).is_some_and(|it| chatter || !CHATTER.contains(&it.kind))
}

pub(super) fn message(topology: &Topology, frame: &Frame) -> Option<Value> {
    let it = Decoded::new(topology, frame)?;
    let [from, to] = frame.hop.map(|end| topology.name_of(end));
    Some(json!({
        "number": frame.number, "from": from, "to": to, "type": it.kind, "detail": it.gist(0),
        "sent_ms": millis(frame.sent), "at_ms": millis(frame.at),
        "lost": frame.lost.map(|lost| lost.to_string()),
    }))
}

/// A step, and what came of it if it has ended.
pub(super) fn step(step: &Step, has_begun: bool, performed: Option<&Performed>) -> Value {
    let state = match performed {
        Some(it) if it.exit == i32::from(step.entry.exit.unwrap_or(0)) => "done",
        Some(_) => "failed",
        None if has_begun => "running",
        None => "ahead",
    };
    let output = performed.map_or("", |it| it.printed.trim_end());
    json!({"line": show::message(&step.to_string()), "state": state, "output": output})
}

pub(super) fn verdict(lab: &mut dyn Backend) -> Value {
    match check(lab, &ProgressBar::hidden()) {
        Ok(verdict) => {
            let first = verdict.violations.first().map(|it| show::message(&it.message));
            json!({"ok": verdict.ok, "text": first.unwrap_or_else(|| verdict.extent())})
        }
        Err(error) => json!({"ok": null, "text": show::message(&error.message)}),
    }
}

/// A value that is found anew only when that leaves the lab nearly all of the machine.
#[derive(Default)]
pub(super) struct Costly {
    value: Value,
    due: Option<Instant>,
}

impl Costly {
    pub(super) fn get(&mut self, is_urgent: bool, find: impl FnOnce() -> Value) -> Value {
        let began = Instant::now();
        if is_urgent || self.due.is_none_or(|due| began >= due) {
            self.value = find();
            let cost = began.elapsed();
            self.due = Some(began + (cost * REST).min(STALE).max(cost * 4));
        }
        self.value.clone()
    }
}

/// Throughput and mean latency, from the proposers' counters.
#[derive(Default)]
pub(super) struct Meter {
    /// When it last looked, and each proposer's requests and their waiting.
    last: Option<(Time, BTreeMap<NodeId, [u64; 2]>)>,
    samples: VecDeque<Value>,
}

impl Meter {
    pub(super) fn is_due(&self, now: Time, every: Duration) -> bool {
        self.last.as_ref().is_none_or(|(at, _)| now.since(*at) >= every)
    }

    pub(super) fn sample(&mut self, now: Time, status: &LabStatus) {
        let counts = BTreeMap::from_iter(status.with(Role::Proposer).map(|node| {
            let get = |name| node.counters.get(name).copied().unwrap_or(0);
            (node.id, ["acknowledged", "waited_us"].map(get))
        }));
        let Some((then, before)) = self.last.replace((now, counts.clone())) else { return };
        // A proposer that has restarted counts from 0 again.
        let [requests, waited] = [0, 1].map(|at| {
            let gain = |(id, now): (&NodeId, &[u64; 2])| {
                now[at].checked_sub(before[id][at]).unwrap_or(now[at])
            };
            counts.iter().map(gain).sum::<u64>() as f64
        });
        self.samples.push_back(json!({
            "per_second": requests / now.since(then).as_secs_f64(),
            "latency_us": (requests > 0.0).then(|| waited / requests),
        }));
        self.samples.drain(..self.samples.len().saturating_sub(SAMPLES));
    }
}

fn cell(value: &[u8], value_bytes: usize) -> Value {
    let text = match Batch::parse(value) {
        Some(batch) => {
            let first = show::value({ batch.requests }.next().unwrap_or_default());
            let first = String::from_iter(first.chars().take(40));
            if batch.count > 1 { format!("{first} +{}", batch.count - 1) } else { first }
        }
        None => describe(value, value_bytes),
    };
    json!({"text": text, "title": describe(value, value_bytes)})
}

/// Whether its registers can be read often. bmv2's take a program each time.
fn is_readable(node: &Node) -> bool {
    node.program.is_none() && !node.is_on_bmv2()
}

fn log_cells(lab: &mut dyn Backend, rows: &RangeInclusive<u64>) -> Vec<Vec<Value>> {
    let logs = lab.records().map(|records| records.logs).unwrap_or_default();
    let (topology, mut columns) = (lab.topology(), Vec::new());
    for learner in &topology.members.learners {
        let mut cells = vec![Value::Null; rows.clone().count()];
        if let Some(log) = logs.iter().find(|it| it.name == log_name(topology.name_of(*learner))) {
            let head = log.head();
            let from =
                if head.stamp.instance.0 < *rows.start() { head.resume } else { head.floor.offset };
            // Damage is for the verdict to tell of.
            let _ = log.lines(from, |line, _| {
                if let Line::Entry(entry) = line
                    && rows.contains(&entry.instance.0)
                {
                    cells[(entry.instance.0 - rows.start()) as usize] =
                        cell(entry.value, topology.params.layout.value_bytes);
                }
                Ok(())
            });
        }
        columns.push(cells);
    }
    columns
}

/// The newest instances in each acceptor's slots and each learner's log, and what the leader stamps.
pub(super) fn tables(lab: &mut dyn Backend, status: &LabStatus) -> Value {
    let topology = lab.topology().clone();
    let (mut marks, mut stamps) = (Vec::new(), Vec::new());
    for node in topology.in_file_order().filter(|node| is_readable(node)) {
        let takes_part = node.is(Role::Acceptor) || node.is(Role::Coordinator);
        let read = takes_part.then(|| lab.registers(node.id, Some(Instance(0))).ok()).flatten();
        let leads = status.leader.as_ref() == Some(&node.name);
        stamps.extend(read.as_ref().and_then(|it| it.stamps.filter(|_| leads)).map(
            |(round, next)| format!("{} stamps instance {next} next, in round {round}", node.name),
        ));
        marks.extend(node.is(Role::Acceptor).then_some((node, read)));
    }
    let voted = marks.iter().filter_map(|(_, read)| Some(read.as_ref()?.highest_vote));
    let logged = status.nodes.iter().filter_map(|node| node.applied);
    let top = voted.chain(logged).max().unwrap_or_default().0;
    let rows = top.saturating_sub(ROWS) + 1..=top;
    let mut columns = Vec::new();
    for (node, read) in marks {
        let slot = |instance: u64| {
            let contents = lab.registers(node.id, Some(Instance(instance))).ok()?;
            let slot = contents.slots.first()?;
            let (vrnd, value) = slot.vote.clone().unwrap_or_default();
            let mut cell = slot
                .vote
                .as_ref()
                .map_or(json!({}), |_| cell(&value, topology.params.layout.value_bytes));
            cell["rounds"] = format!("rnd {} vrnd {vrnd}", slot.rnd).into();
            Some(cell)
        };
        let note =
            read.map_or("blank".into(), |it| format!("promise {}, trim {}", it.promise, it.trim));
        let cells = Vec::from_iter(rows.clone().map(slot));
        columns.push(json!({"node": node.name, "note": note, "cells": cells}));
    }
    for (id, cells) in topology.members.learners.iter().zip(log_cells(lab, &rows)) {
        let applied = status.nodes.iter().find(|node| node.id == *id).and_then(|node| node.applied);
        let note = applied.map_or("log".into(), |last| format!("log to {last}"));
        columns.push(json!({"node": topology.name_of(*id), "note": note, "cells": cells}));
    }
    json!({"instances": Vec::from_iter(rows), "columns": columns, "stamps": stamps})
}

/// All but the parts that a real and a simulated lab get in their own ways.
pub(super) fn common(topology: &Topology, status: &LabStatus, meter: &Meter) -> Value {
    let scene = Scene::of(topology.clone(), status);
    let nodes = status.nodes.iter().map(|it| {
        let node = topology.node(it.id);
        json!({
            "name": it.name, "roles": it.roles, "standby": it.standby, "state": it.state,
            "forwards": node.forwards(), "runs": node.has_process(), "rank": scene.rank(node),
            "voting": it.voting, "note": it.note.as_deref().map(show::message),
        })
    });
    let links = topology.links.iter().map(|link| {
        let ends = link.ends.map(|end| topology.name_of(end));
        json!({"ends": ends, "cut": scene.is_cut(link.ends), "faults": scene.link_faults(link.ends)})
    });
    json!({
        "name": status.name, "app": topology.app, "leader": status.leader, "term": status.term,
        "nodes": Vec::from_iter(nodes), "links": Vec::from_iter(links), "samples": meter.samples,
    })
}
