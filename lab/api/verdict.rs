//! What a check found.

use std::fmt;

use crate::record::check::verdict;
use crate::record::violation::Violation;

/// What a check of a run's logs and histories found. It prints as `paxlab check` does.
#[derive(Clone, Debug)]
pub struct Verdict(pub(super) verdict::Verdict);

impl Verdict {
    /// The requests that were answered.
    pub fn acknowledged(&self) -> u64 {
        self.0.acknowledged
    }

    /// The requests that got no answer. Each may have run or not.
    pub fn unknown(&self) -> u64 {
        self.0.unknown
    }

    /// The first 100 violations. There are none in a verdict that was returned as `Ok`.
    pub fn violations(&self) -> &[Violation] {
        &self.0.violations
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
