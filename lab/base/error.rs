//! An error for a person, with the exit status that a script sees.

use std::{fmt, io};

use paxlab_hosts::SubmitError;
use paxlab_nic::internal::Failure;
use serde::{Deserialize, Serialize};

pub(crate) type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Exit {
    /// Nobody reads the output any more.
    Quiet = 0,
    Violation = 1,
    BadInput = 2,
    NoDecision = 3,
    Machine = 4,
    Interrupted = 130,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Error {
    pub(crate) exit: Exit,
    pub(crate) message: String,
}

impl Exit {
    pub(crate) fn because(self, message: impl fmt::Display) -> Error {
        Error { exit: self, message: message.to_string() }
    }
}

pub(crate) fn bad_input(message: impl fmt::Display) -> Error {
    Exit::BadInput.because(message)
}

impl Error {
    /// Says where the error arose.
    pub(crate) fn within(self, place: impl fmt::Display) -> Error {
        self.exit.because(format_args!("{place}: {}", self.message))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// An error of the output. Every other one says what was being tried, through [`Failure`].
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Exit::Quiet.because(""),
            _ => Exit::Machine.because(format_args!("cannot write the output: {error}")),
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Error {
        Exit::Machine.because(failure)
    }
}

impl From<SubmitError> for Error {
    fn from(error: SubmitError) -> Error {
        let exit = match error {
            SubmitError::TooLong { .. } | SubmitError::NoRoom { .. } => Exit::BadInput,
            SubmitError::Unrecorded(_) => Exit::Machine,
            _ => Exit::NoDecision,
        };
        exit.because(error)
    }
}

/// A verdict outranks a closed pipe: `paxlab check | head -0` must not pass for it.
pub(crate) fn conclude(printed: Result, verdict: Result) -> Result {
    match printed {
        Err(error) if error.exit != Exit::Quiet => verdict.and(Err(error)),
        _ => verdict,
    }
}
