//! The command line that spells an operation, for a scenario that is saved or a step that failed.

use std::fmt::{self, Display};

use paxlab_hosts::internal::Workload;

use crate::base::show::{duration, quoted};
use crate::fault::{ALL, Fault, LinkChange, NodeFault, Wipe};
use crate::ops::Op;
use crate::ops::kv::KvAction;
use crate::ops::load::{Demand, Length, Load};
use crate::ops::submit::{Sending, Values};

#[derive(Default)]
struct Line {
    verb: &'static str,
    arguments: Vec<String>,
    options: Vec<String>,
}

impl Line {
    fn new<T: Display>(verb: &'static str, arguments: impl IntoIterator<Item = T>) -> Line {
        let arguments = arguments.into_iter().map(|argument| argument.to_string()).collect();
        Line { verb, arguments, options: Vec::new() }
    }

    fn bare(verb: &'static str) -> Line {
        Line { verb, ..Line::default() }
    }

    fn flag(mut self, name: &str, set: bool) -> Line {
        self.options.extend(set.then(|| format!("--{name}")));
        self
    }

    fn option(mut self, name: &str, value: Option<impl Display>) -> Line {
        self.options
            .extend(value.iter().flat_map(|value| [format!("--{name}"), value.to_string()]));
        self
    }

    fn sending(self, Sending { via, timeout }: &Sending) -> Line {
        self.option("via", via.as_ref()).option("timeout", Some(duration(*timeout)))
    }
}

impl Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // An argument that starts with a dash must follow `--`.
        let words = match self.arguments.iter().any(|argument| argument.starts_with('-')) {
            true => [&self.options[..], &["--".into()], &self.arguments].concat(),
            false => [&self.arguments[..], &self.options].concat(),
        };
        f.write_str(self.verb)?;
        words.iter().try_for_each(|word| {
            let plain = |c: char| c.is_ascii_alphanumeric() || "-_.,%/".contains(c);
            match !word.is_empty() && word.chars().all(plain) {
                true => write!(f, " {word}"),
                false => write!(f, " {}", quoted(word)),
            }
        })
    }
}

fn fault(fault: &Fault<String>) -> Line {
    match fault {
        Fault::Nodes(NodeFault::Kill, nodes) => Line::new("kill", nodes),
        Fault::Nodes(NodeFault::PowerCut, nodes) => Line::new("power-cut", nodes),
        Fault::Recover { if_needed } => Line::bare("recover").flag("if-needed", *if_needed),
        Fault::Nodes(NodeFault::Pause, nodes) => Line::new("pause", nodes),
        Fault::Nodes(NodeFault::Resume, nodes) => Line::new("resume", nodes),
        Fault::Nodes(NodeFault::Restart(wipe), nodes) => Line::new("restart", nodes)
            .flag("wipe", *wipe != Wipe::No)
            .flag("if-survivable", *wipe == Wipe::IfSurvivable),
        Fault::Link { from, to, one_way, change } => {
            let [from, to] = [from, to].map(|end| end.as_deref().unwrap_or(ALL));
            match change {
                LinkChange::Down => Line::new("link", [from, to, "down"]),
                LinkChange::NoCarrier => {
                    Line::new("link", [from, to, "down"]).flag("carrier", true)
                }
                LinkChange::Up => Line::new("link", [from, to, "up"]),
                LinkChange::Impair(impairment) => Line::new("link", [from, to])
                    .option("loss", impairment.loss)
                    .option("burst", impairment.burst)
                    .option("drop", impairment.drop)
                    .option("count", impairment.count)
                    .option("delay", impairment.delay)
                    .option("jitter", impairment.jitter)
                    .option("duplicate", impairment.duplicate)
                    .option("reorder", impairment.reorder),
            }
            .flag("one-way", *one_way)
        }
        Fault::Partition(groups) => {
            Line::new("partition", groups.iter().map(|group| group.join(",")))
        }
        Fault::Heal { keep_declared } => Line::bare("heal").flag("keep-declared", *keep_declared),
    }
}

fn load(load: &Load) -> Line {
    let line = match load.length {
        Length::Count(count) => Line::bare("load").option("count", Some(count)),
        Length::Timed(span) => Line::bare("load").option("duration", Some(duration(span))),
    };
    let workload = load.workload.map(|kind| if kind == Workload::Kv { "kv" } else { "values" });
    line.option("concurrency", load.concurrency)
        .option("size", load.size)
        .option("rate", load.rate)
        .option("workload", workload)
        .flag("no-pack", !load.pack)
        .flag("strict", load.demand == Demand::All)
        .flag("best-effort", load.demand == Demand::Nothing)
        .sending(&load.sending)
}

impl Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = match self {
            Op::Submit(submit) => match &submit.values {
                Values::One(value) => Line::new("submit", [String::from_utf8_lossy(value)]),
                Values::Lines(file) => Line::bare("submit").option("lines", Some(file.display())),
            }
            .sending(&submit.sending),
            Op::Kv(kv) => match &kv.action {
                KvAction::Put { key, value } => Line::new("kv put", [key, value]),
                KvAction::Get { key } => Line::new("kv get", [key]),
                KvAction::Cas { key, old, new } => Line::new("kv cas", [key, old, new]),
            }
            .sending(&kv.sending),
            Op::Load(it) => load(it),
            Op::Wait(wait) => Line::bare("wait")
                .option("leader", wait.leader.as_ref())
                .option("timeout", Some(duration(wait.timeout))),
            Op::Fault(it) => fault(it),
            Op::Status => Line::bare("status"),
            Op::Log(log) => Line::new("log", &log.learner).flag("follow", log.follow),
            Op::Registers(it) => Line::new("registers", [&it.node].into_iter().chain(&it.name))
                .option("instance", it.instance),
            Op::History => Line::bare("history"),
            Op::Check => Line::bare("check"),
        };
        line.fmt(f)
    }
}
