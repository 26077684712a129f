//! Operations as text: their replies for people and as JSON, and their own command lines.

mod history;
mod line;
mod registers;
mod status;

use std::fmt::Display;
use std::io::Write;

use indicatif::ProgressBar;
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::base::error::Result;
use crate::base::show::{self, count};
use crate::ops::load::{Latency, LoadReport};
use crate::ops::{Reply, Sink};

/// Where a command prints.
pub(crate) struct Output<'a> {
    pub(crate) to: &'a mut dyn Write,
    pub(crate) json: bool,
    /// Whether this is the command's own standard output, so that a terminal may be there.
    pub(crate) progress: bool,
}

impl Output<'_> {
    /// Prints a result in the form that was asked for.
    pub(crate) fn print(&mut self, json: &impl Serialize, text: impl Display) -> Result {
        if self.json {
            show::json(self.to, json)?
        } else {
            writeln!(self.to, "{text}")?
        }
        Ok(self.to.flush()?)
    }

    /// Prints a line that only people need.
    pub(crate) fn say(&mut self, text: impl Display) -> Result {
        if self.json { Ok(()) } else { self.print(&(), text) }
    }
}

fn with_instance(instance: u64, key: &str, bytes: &[u8]) -> Map<String, Value> {
    let mut json = Map::from_iter([("instance".into(), instance.into())]);
    show::put_bytes(&mut json, key, bytes);
    json
}

fn load_text(report: &LoadReport) -> String {
    let LoadReport { seconds, longest_stall_ms, latency_us: Latency { p50, p99, max, .. }, .. } =
        report;
    format!(
        "{} acknowledged, {} unknown in {seconds:.2} s: {} a second\nlatency p50 {p50} µs, p99 {p99} µs, max {max} µs; longest stall {longest_stall_ms:.1} ms",
        count(report.acknowledged),
        count(report.unknown),
        count(report.per_second as u64),
    )
}

impl Sink for Output<'_> {
    fn take(&mut self, reply: Reply<'_>) -> Result {
        match reply {
            Reply::Response(response) => self.print(
                &with_instance(response.instance, "response", &response.value),
                format_args!("instance {}: {}", response.instance, show::value(&response.value)),
            ),
            Reply::Kv(response) => {
                let text = match &response.result {
                    Value::String(value) => show::value(value.as_bytes()),
                    Value::Null => "None".into(),
                    _ => if response.ok { "Success" } else { "Failure" }.into(),
                };
                self.print(response, text)
            }
            Reply::Load(report) => self.print(report, load_text(report)),
            Reply::Settled(settled) => self.print(
                settled,
                format_args!(
                    "{} leads, and the logs reach instance {}",
                    settled.leader, settled.instance
                ),
            ),
            Reply::Applied(done) => {
                self.print(&json!({"ok": true, "done": done.lines().collect::<Vec<_>>()}), done)
            }
            Reply::Status(status) => status::print(self, status),
            Reply::Registers(reading) => registers::print(self, reading),
            Reply::Hint(hint) => self.say(hint),
            Reply::Warning(warning) if self.progress => {
                self.flush().map(|()| show::warn(&[warning.into()]))
            }
            Reply::Warning(warning) => Ok(writeln!(self.to, "warning: {warning}")?),
            Reply::Executed { instance, request } if self.json => {
                Ok(show::json(self.to, &with_instance(instance.0, "value", request))?)
            }
            Reply::Executed { instance, request } => {
                Ok(writeln!(self.to, "{:<6} {}", instance.0, show::value(request))?)
            }
            Reply::Operation(recorded) => Ok(history::print(self, recorded)?),
            // With no lab running it is the latest run that was checked, which may be news.
            Reply::Verdict { lab, verdict } => {
                let mut json = json!(verdict);
                json["lab"] = json!(lab);
                self.print(&json, format_args!("{lab}: {verdict}"))
            }
        }
    }

    fn flush(&mut self) -> Result {
        Ok(self.to.flush()?)
    }

    fn progress(&self) -> ProgressBar {
        show::progress(1, self.progress)
    }
}
