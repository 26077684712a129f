//! The library's error.

use std::fmt;

use super::Verdict;
use crate::base::error::{self, Exit};
use crate::base::show;
use crate::record::check::verdict;

/// What the library's functions return, and what a test can.
pub type Result<T = ()> = std::result::Result<T, Error>;

/// The kinds of error, which are the command line's exit statuses 1 to 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A violation, a failed expectation, or a node that crashed by itself.
    Violation,
    /// A wrong topology, an unknown node, a request that is too long, and the like.
    BadInput,
    /// No decision in time. The request may have run or not.
    NoDecision,
    /// The machine lacks a permission, a kernel feature or room.
    Machine,
}

/// Why something failed. `Debug` prints the same text as `Display`, so a test can return it.
pub struct Error {
    cause: error::Error,
    verdict: Option<Box<Verdict>>,
    schedule: Option<String>,
}

impl Error {
    pub(super) fn new(
        cause: error::Error,
        verdict: Option<verdict::Verdict>,
        schedule: Option<String>,
    ) -> Error {
        Error { cause, verdict: verdict.map(|verdict| Box::new(Verdict(verdict))), schedule }
    }

    /// Its kind.
    pub fn kind(&self) -> ErrorKind {
        match self.cause.exit {
            Exit::Violation => ErrorKind::Violation,
            Exit::BadInput => ErrorKind::BadInput,
            Exit::NoDecision => ErrorKind::NoDecision,
            Exit::Machine | Exit::Quiet | Exit::Interrupted => ErrorKind::Machine,
        }
    }

    /// What the check found, if the run got as far as one.
    pub fn verdict(&self) -> Option<&Verdict> {
        self.verdict.as_deref()
    }

    /// After a failure of chaos: the shrunk schedule as a scenario, for
    /// [`Builder::replay`](super::Builder::replay).
    pub fn schedule(&self) -> Option<&str> {
        self.schedule.as_deref()
    }
}

/// Not a `From`, which would make the lab's own error a part of the API.
pub(super) fn public(cause: error::Error) -> Error {
    Error::new(cause, None, None)
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&show::message(&self.cause.message))?;
        self.schedule.iter().try_for_each(|schedule| write!(f, "\nIts schedule:\n{schedule}"))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}
