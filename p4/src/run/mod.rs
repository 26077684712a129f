//! Running one pass of a packet: the parser, a control, or the deparser.

mod actions;
mod controls;
mod expressions;
mod headers;
mod parser;

use std::ops::Range;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::control::Settings;
use crate::error::Source;
use crate::memory::Memory;
use crate::program::{Program, Sourced};

/// Why a piece of the program did not run to its end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stop {
    /// An `i128` is too small. Try again with a `BigInt`.
    Overflow,
    /// The parser rejects the packet with this error.
    Reject(u64),
    /// An array has no such cell. As on a careful switch, that statement alone is skipped.
    OutOfRange,
    /// The packet is dropped, and its writes are undone.
    Abort(Abort),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Abort {
    Assertion,
    Arithmetic,
    NoSuchHeader,
    TooManyWrites,
    Endless,
}

pub(crate) type Result<T = ()> = std::result::Result<T, Stop>;

/// The times that a program did what would crash bmv2, or never end.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Faults {
    /// How often.
    pub count: u64,
    /// The first, after its source line.
    pub first: Option<String>,
}

impl Faults {
    pub(crate) fn note(&mut self, source: Option<&Source>, what: &str) {
        self.count += 1;
        self.first.get_or_insert_with(|| {
            source.map_or(what.into(), |source| format!("{source}: {what}"))
        });
    }
}

impl Abort {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Abort::Assertion => "an assertion failed",
            Abort::Arithmetic => "a division by zero, or a shift or a number past all bounds",
            Abort::NoSuchHeader => "a stack's index is out of range, or its headers differ",
            Abort::TooManyWrites => "one packet wrote more than 1 MiB of registers",
            Abort::Endless => "a packet loops, or is copied, without end",
        }
    }
}

/// A table that a packet met, or an action that it ran without one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// With the names of the controls around it.
    pub table: Option<String>,
    /// Whether an entry matched.
    pub hit: bool,
    /// What ran.
    pub action: Option<String>,
}

/// A packet, or one copy of it.
#[derive(Debug, Default)]
pub(crate) struct Packet {
    pub(crate) phv: Vec<u64>,
    /// In [`Scratch::bytes`], as it came to the parser.
    pub(crate) frame: Range<usize>,
    /// What the parser has left.
    pub(crate) payload: Range<usize>,
    /// With the headers that were added and removed.
    pub(crate) length: u64,
    pub(crate) truncated: Option<usize>,
}

/// What a control asks to happen at its end. The numbers are field lists.
#[derive(Debug, Default)]
pub(crate) struct Requests {
    /// After its session.
    pub(crate) clone: Option<(u64, usize)>,
    pub(crate) resubmit: Option<usize>,
    pub(crate) recirculate: Option<usize>,
    exit: bool,
}

/// Buffers that each packet uses again.
#[derive(Debug, Default)]
pub(crate) struct Scratch {
    /// The frame that came, and every frame that is made from it.
    pub(crate) bytes: Vec<u8>,
    limbs: Vec<u64>,
    key: Vec<u64>,
    hashed: Vec<u8>,
}

/// All that a pass works with.
pub(crate) struct Pass<'a> {
    pub(crate) program: &'a Program,
    pub(crate) settings: &'a mut Settings,
    pub(crate) memory: Memory<'a>,
    pub(crate) scratch: &'a mut Scratch,
    pub(crate) rng: &'a mut Rng,
    pub(crate) faults: &'a mut Faults,
    pub(crate) steps: Option<&'a mut Vec<Step>>,
    pub(crate) now_us: u64,
    /// The work that is left to the frame that came, and all its copies.
    pub(crate) fuel: usize,
    /// The line that is running.
    pub(crate) source: Option<&'a Source>,
    pub(crate) packet: Packet,
    pub(crate) requests: Requests,
}

impl<'a> Pass<'a> {
    pub(crate) fn spend(&mut self, work: usize) -> Result {
        self.fuel = self.fuel.checked_sub(work).ok_or(Stop::Abort(Abort::Endless))?;
        Ok(())
    }

    fn enter<T>(&mut self, piece: &'a Sourced<T>) -> Result<&'a T> {
        self.source = piece.source.as_ref().or(self.source);
        self.spend(piece.cost).map(|()| &piece.code)
    }
}
