//! The public library. All of it is a promise, so it wraps the lab's own types and shows few.

mod builder;
mod error;
mod lab;
mod reexec;
mod verdict;

pub use builder::Builder;
pub use error::{Error, ErrorKind, Result};
pub use lab::{Impairment, Lab};
pub use verdict::Verdict;
