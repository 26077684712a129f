//! What a check found.

use std::fmt;

use indicatif::HumanBytes;
use paxlab_wire::internal::Instance;
use serde::{Deserialize, Serialize};

use crate::base::error::{Exit, Result};
use crate::base::show::{count, counted};
use crate::record::violation::Violation;

/// One fault can bring on millions, and the first ones say the most.
const LISTED: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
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
    /// The bytes of records that were checked while the lab ran, and then freed.
    pub(crate) freed_bytes: u64,
    /// Lines of a log that lagged so far that there was nothing left to hold them against.
    pub(crate) uncompared: u64,
    /// The instances beyond the logs that a superquorum has run. A checkpoint has none, and its
    /// format no place for them.
    #[serde(skip_deserializing, skip_serializing_if = "is_zero")]
    pub(crate) speculative: u64,
    /// What the records of standalone nodes cannot show. Those have no checkpoint either.
    #[serde(skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    pub(crate) left_out: Vec<String>,
    /// How far the longest log reaches that a learner still has.
    #[serde(skip)]
    pub(crate) reach: Instance,
    pub(crate) violation_count: u64,
    pub(crate) violations: Vec<Violation>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Verdict {
    pub(super) fn add(&mut self, violation: impl FnOnce() -> Violation) {
        self.violation_count += 1;
        if self.violations.len() < LISTED {
            self.violations.push(violation());
        }
    }

    /// Lists the violations of `other` before its own.
    pub(super) fn put_first(&mut self, other: Verdict) {
        self.violation_count += other.violation_count;
        self.violations.splice(..0, other.violations);
        self.violations.truncate(LISTED);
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
        let mut caveats = String::new();
        if self.speculative > 0 {
            caveats += &format!(
                "; {} not yet committed",
                counted(self.speculative, "speculative instance")
            );
        }
        if self.freed_bytes > 0 {
            caveats += &format!("; {} freed after checking", HumanBytes(self.freed_bytes));
        }
        if self.uncompared > 0 {
            caveats +=
                &format!("; {} of a lagging log not compared", counted(self.uncompared, "line"));
        }
        format!(
            "{} acknowledged, {} unknown, {} executed{opaque} in {}; {}, {histories}{caveats}",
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
        match self.ok {
            true => write!(f, "ok: {}", self.extent())?,
            false => write!(
                f,
                "FAILED with {}: {}",
                counted(self.violation_count, "violation"),
                self.extent()
            )?,
        }
        self.left_out.iter().try_for_each(|what| write!(f, "\n  not checked: {what}"))?;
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
