//! What a check found.

use std::fmt;

use serde::Serialize;

use crate::base::error::{Exit, Result};
use crate::base::show::{count, counted};
use crate::record::violation::Violation;

/// One fault can bring on millions, and the first ones say the most.
const LISTED: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Verdict {
    pub(crate) ok: bool,
    pub(crate) acknowledged: u64,
    /// Requests with no answer. Each may have run or not.
    pub(crate) unknown: u64,
    pub(crate) executed: u64,
    /// Decided values that are no batch.
    pub(crate) opaque: u64,
    pub(crate) instances: u64,
    pub(crate) logs: u64,
    pub(crate) histories: u64,
    /// Whether every response was compared with a model of the application.
    pub(crate) responses_checked: bool,
    pub(crate) violation_count: u64,
    pub(crate) violations: Vec<Violation>,
}

impl Verdict {
    pub(super) fn add(&mut self, violation: impl FnOnce() -> Violation) {
        self.violation_count += 1;
        if self.violations.len() < LISTED {
            self.violations.push(violation());
        }
    }

    /// How much was checked.
    pub(crate) fn extent(&self) -> String {
        let histories = format!(
            "{} {}",
            count(self.histories),
            if self.histories == 1 { "history" } else { "histories" }
        );
        let opaque = if self.opaque > 0 {
            format!(", {}", counted(self.opaque, "opaque value"))
        } else {
            String::new()
        };
        format!(
            "{} acknowledged, {} unknown, {} executed{opaque} in {}; {}, {histories}",
            count(self.acknowledged),
            count(self.unknown),
            count(self.executed),
            counted(self.instances, "instance"),
            counted(self.logs, "log"),
        )
    }

    pub(crate) fn result(&self) -> Result {
        match self.violations.first() {
            None => Ok(()),
            Some(first) => {
                Err(Exit::Violation.because(format_args!("the check failed: {}", first.message)))
            }
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.ok {
            return write!(f, "ok: {}", self.extent());
        }
        write!(f, "FAILED with {}: {}", counted(self.violation_count, "violation"), self.extent())?;
        let shown = &self.violations[..self.violations.len().min(10)];
        shown.iter().try_for_each(|violation| {
            write!(
                f,
                "\n  {}: {}",
                violation.kind.name(),
                crate::base::show::message(&violation.message)
            )
        })?;
        match self.violation_count - shown.len() as u64 {
            0 => Ok(()),
            more => write!(f, "\n  and {} more", count(more)),
        }
    }
}
