//! `log`, `history` and `check`: the commands that read what a run recorded.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use paxlab_hosts::internal::{Entry, LOG, Reader};
use paxlab_wire::internal::{Batch, Instance};
use serde_json::{Map, Value, json};

use super::{Output, conclude};
use crate::backend::Backend;
use crate::base::error::Result;
use crate::base::show;
use crate::record::check::history::{self, Operation};
use crate::record::check::model::kv_words;
use crate::record::records::Record;
use crate::topology::{App, Role, Topology};

const FOLLOW_EVERY: Duration = Duration::from_millis(30);

/// Print the executed requests in order, also after the lab is down
#[derive(Clone, Debug, Args)]
#[command(after_help = "Examples:\n  paxlab log\n  paxlab log learner2 --follow --json")]
pub(crate) struct Log {
    /// Whose log [default: the longest]
    learner: Option<String>,
    /// Keep printing until the lab is down
    #[arg(long, short)]
    pub(super) follow: bool,
}

fn print_value(out: &mut Output<'_>, instance: Instance, value: &[u8]) -> Result {
    if !out.json {
        return Ok(writeln!(
            out.to,
            "{instance:<6} {}",
            show::value(value),
            instance = instance.0
        )?);
    }
    let mut json = Map::from_iter([("instance".into(), instance.0.into())]);
    show::put_bytes(&mut json, "value", value);
    Ok(show::json(out.to, &json)?)
}

impl Log {
    pub(super) fn validate(&self, topology: &Topology) -> Result {
        self.learner.iter().try_for_each(|name| topology.find_with(Role::Learner, name).map(drop))
    }

    fn pick(&self, lab: &mut dyn Backend) -> Result<Option<Record>> {
        let logs = lab.records()?.logs.into_iter().filter(|log| !log.name.contains('@'));
        Ok(logs
            .filter(|log| self.learner.as_deref().is_none_or(|name| log.node() == name))
            .rev()
            .max_by_key(Record::size))
    }

    pub(super) fn run(self, lab: &mut dyn Backend, out: &mut Output<'_>) -> Result {
        self.validate(lab.topology())?;
        let (value_bytes, mut offset) = (lab.topology().params.layout.value_bytes, 0);
        loop {
            let goes_on = self.follow && lab.states().is_ok();
            // Picked anew each time, for a learner may be wiped. Logs that agree have equal offsets.
            if let Some(log) = self.pick(lab)? {
                let (size, mut reader) = (log.size(), Reader::new(log.medium.clone(), LOG, offset));
                while reader.offset() < size {
                    let Some(entry) =
                        reader.next(Entry::parse).map_err(|error| log.error(error))?
                    else {
                        break;
                    };
                    match Batch::parse(entry.value) {
                        Some(mut batch) if entry.ran => batch
                            .requests
                            .try_for_each(|request| print_value(out, entry.instance, request))?,
                        None if !Batch::is_noop(entry.value, value_bytes) => {
                            print_value(out, entry.instance, entry.value)?
                        }
                        _ => {}
                    }
                }
                offset = reader.offset();
            }
            if !goes_on {
                return Ok(());
            }
            out.to.flush()?;
            lab.sleep(FOLLOW_EVERY);
        }
    }
}

/// Print every operation that a proposer was asked for, and how it ended
#[derive(Clone, Debug, Args)]
#[command(after_help = "Example:\n  paxlab history --json > history.jsonl")]
pub(crate) struct History {}

fn operation_json(
    operation: &Operation<'_>,
    app: App,
    client: &str,
    proposer: &str,
) -> Map<String, Value> {
    let mut json = Map::from_iter([("client".into(), client.into())]);
    let response = operation.answer.map(|(_, response)| response);
    let mut set = |key: &str, value: Value| _ = json.insert(key.into(), value);
    if let Some(words) = kv_words(operation.request).filter(|_| app == App::Kv) {
        set("op", json!(words[0]));
        set("key", json!(words[1]));
        set("value", json!(words[2..].last()));
        if let [_, _, old, _] = &words[..] {
            set("old", json!(old));
        }
        set(
            "result",
            response.and_then(|response| serde_json::from_slice(response).ok()).unwrap_or_default(),
        );
    } else {
        set("op", "submit".into());
        set("key", Value::Null);
        set("value", Value::Null);
        set("result", Value::Null);
        show::put_bytes(&mut json, "value", operation.request);
        response.inspect(|response| show::put_bytes(&mut json, "result", response));
    }
    let rest = [
        ("start_ns", json!(operation.start.0)),
        ("end_ns", json!(operation.end.map(|end| end.0))),
        ("outcome", json!(if response.is_some() { "ok" } else { "unknown" })),
        ("instance", json!(operation.answer.map(|(instance, _)| instance))),
        ("proposer", json!(proposer)),
        ("sequence", json!(operation.sequence)),
    ];
    json.extend(rest.map(|(key, value)| (key.into(), value)));
    json
}

impl History {
    pub(super) fn run(self, lab: &mut dyn Backend, out: &mut Output<'_>) -> Result {
        for (record, size) in lab.records()?.histories {
            let mut history = history::History::new(&record);
            while let Some(batch) = history.take_next(size).map_err(|error| record.error(error))? {
                let client = format!("{:x}", batch.client.0);
                for operation in batch.operations() {
                    if out.json {
                        show::json(
                            out.to,
                            &operation_json(&operation, lab.topology().app, &client, record.node()),
                        )?;
                        continue;
                    }
                    write!(
                        out.to,
                        "{} {} {} ",
                        record.node(),
                        operation.sequence,
                        show::brief(operation.request)
                    )?;
                    let took = operation.end.unwrap_or_default().since(operation.start).as_micros();
                    match operation.answer {
                        Some((instance, response)) => writeln!(
                            out.to,
                            "ok {} in instance {instance} after {took} µs",
                            show::brief(response)
                        )?,
                        None => writeln!(out.to, "unknown")?,
                    }
                }
            }
        }
        Ok(())
    }
}

/// Check a run's logs and histories, also after the lab is down, and exit 1 on a violation
#[derive(Clone, Debug, Args)]
#[command(after_help = "Examples:\n  paxlab check\n  paxlab check --json path/to/run-folder")]
pub(crate) struct Check {
    /// A run folder [default: the lab's]
    pub(super) run_dir: Option<PathBuf>,
}

pub(super) fn check(lab: &mut dyn Backend, out: &mut Output<'_>) -> Result {
    let verdict = crate::record::check::check(&lab.records()?, &show::progress(1, out.progress))?;
    // With no lab running it is the latest run that was checked, which may be news.
    let (name, mut json) = (&lab.topology().name, json!(verdict));
    json["lab"] = json!(name);
    conclude(out.print(&json, format_args!("{name}: {verdict}")), verdict.result())
}
