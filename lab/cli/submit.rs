//! `submit`, and the options that other commands share with it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;

use crate::base::error::{Result, bad_input};
use crate::base::input::scalar::Span;
use crate::base::input::text;
use crate::ops::submit::{self, MAX_INPUT_BYTES, Values};

#[derive(Clone, Debug, Args)]
pub(super) struct Sending {
    /// The proposer to use [default: the first that is running; for load, all of them]
    #[arg(long, value_name = "NODE", global = true)]
    via: Option<String>,
    /// How long a request may take
    #[arg(long, value_name = "DURATION", default_value_t = Span(submit::Sending::default().timeout), global = true)]
    timeout: Span,
}

impl From<Sending> for submit::Sending {
    fn from(Sending { via, timeout }: Sending) -> submit::Sending {
        submit::Sending { via, timeout: timeout.0 }
    }
}

/// The bytes that an argument stands for.
pub(super) fn read_value(argument: &OsStr) -> Result<Vec<u8>> {
    if argument == "-" {
        text::read_bytes(Path::new("-"), MAX_INPUT_BYTES)
    } else {
        Ok(argument.as_bytes().into())
    }
}

/// Submit a value, and print its instance and the response
#[derive(Clone, Debug, Args)]
#[command(
    after_help = "Examples:\n  paxlab submit hello\n  paxlab submit - < value.bin\n  paxlab submit --lines values.txt --via proposer2"
)]
pub(crate) struct Submit {
    /// The value; - reads it, byte for byte, from standard input
    #[arg(
        required_unless_present = "lines",
        conflicts_with = "lines",
        allow_negative_numbers = true
    )]
    value: Option<OsString>,
    /// Submit each line of this file (or of -), one after another
    #[arg(long, value_name = "FILE")]
    lines: Option<PathBuf>,
    #[command(flatten)]
    sending: Sending,
}

impl Submit {
    /// Makes it a step of a scenario in `folder`, which has no standard input.
    pub(super) fn rebase(&mut self, folder: &Path) -> Result {
        if self.value.as_deref().or(self.lines.as_deref().map(Path::as_os_str))
            == Some("-".as_ref())
        {
            return Err(bad_input(
                "a step has no standard input; give the value, or a file with --lines",
            ));
        }
        self.lines = self.lines.take().map(|file| folder.join(file));
        Ok(())
    }

    pub(super) fn op(self) -> Result<submit::Submit> {
        let values = match self.lines {
            Some(file) => Values::Lines(file),
            None => Values::One(read_value(&self.value.unwrap_or_default())?),
        };
        Ok(submit::Submit { values, sending: self.sending.into() })
    }
}
