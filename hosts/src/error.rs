//! The library's errors.

use paxlab_nic::internal::Failure;
use serde::{Deserialize, Serialize};

/// Why a proposer or learner could not start, or could not go on.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(Box<dyn std::error::Error + Send + Sync>);

impl StartError {
    pub(crate) fn new(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> StartError {
        StartError(cause.into())
    }
}

pub(crate) fn failed(failure: Failure) -> StartError {
    StartError::new(failure)
}

/// Why a request got no response.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SubmitError {
    /// The request does not fit in a value. It was not sent.
    #[error(
        "the request is {len} bytes and the limit is {limit} bytes; shorten it or raise paxos.value_bytes"
    )]
    TooLong {
        /// The request's size.
        len: usize,
        /// The largest size that fits.
        limit: usize,
    },
    /// The lab's value field holds no request at all. Nothing was sent.
    #[error(
        "value_bytes is {value_bytes}, too small for a batch: a request needs {needed} bytes beside its payload; raise paxos.value_bytes, or send raw packets"
    )]
    NoRoom {
        /// The size of the value field.
        value_bytes: usize,
        /// What a batch adds to a request.
        needed: usize,
    },
    /// No response came in time. The request may have run, or may still run, at most once.
    #[error("no decision in time; the outcome is unknown")]
    Timeout,
    /// The proposer cannot write its history, so it sends nothing.
    #[error("the proposer cannot write its history: {0}")]
    Unrecorded(String),
    /// The proposer's thread has ended. The outcome is unknown.
    #[error("the proposer has stopped; the outcome is unknown")]
    Stopped,
}
