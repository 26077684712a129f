//! Operations on the replicated store.

use paxlab_hosts::internal::KvOp;
use serde::Serialize;
use serde_json::Value;

use super::submit::{Pending, Sending, check_size};
use crate::backend::Backend;
use crate::base::error::{Exit, Result, bad_input};
use crate::base::show;
use crate::topology::{App, Topology};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum KvAction {
    Put { key: String, value: String },
    Get { key: String },
    Cas { key: String, old: String, new: String },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Kv {
    pub(crate) action: KvAction,
    pub(crate) sending: Sending,
}

#[derive(Serialize)]
pub(crate) struct KvResponse {
    instance: u64,
    /// False for a compare-and-swap that changed nothing.
    pub(crate) ok: bool,
    pub(crate) result: Value,
    /// What a get found.
    value: Value,
}

pub(super) struct PendingKv {
    request: Pending,
    is_get: bool,
}

pub(super) fn require_store(topology: &Topology) -> Result {
    match topology.app {
        App::Kv => Ok(()),
        App::Echo => Err(bad_input(format_args!(
            "the lab {} has no store; put `app: kv` in its topology, or run `paxlab up kv`",
            topology.name
        ))),
    }
}

impl Kv {
    pub(super) fn request(&self, topology: &Topology) -> Result<Vec<u8>> {
        require_store(topology)?;
        self.sending.candidates(topology)?;
        let request = match &self.action {
            KvAction::Put { key, value } => KvOp::Put(key, value),
            KvAction::Get { key } => KvOp::Get(key),
            KvAction::Cas { key, old, new } => KvOp::Cas(key, old, new),
        }
        .encode();
        check_size(topology, request.len()).map(|()| request)
    }

    pub(super) fn begin(&self, lab: &mut dyn Backend) -> Result<PendingKv> {
        let request = self.request(lab.topology())?;
        let is_get = matches!(self.action, KvAction::Get { .. });
        Ok(PendingKv { request: self.sending.send(lab, request)?, is_get })
    }
}

impl PendingKv {
    pub(super) fn finish(self, lab: &mut dyn Backend) -> Result<KvResponse> {
        let response = self.request.finish(lab)?;
        let result: Value = serde_json::from_slice(&response.value).map_err(|_| {
            Exit::Violation.because(format_args!(
                "the learners answered {}, which the store never does",
                show::brief(&response.value)
            ))
        })?;
        let value = if self.is_get { result.clone() } else { Value::Null };
        Ok(KvResponse { instance: response.instance, ok: result != false, result, value })
    }
}

impl KvResponse {
    pub(super) fn result(&self) -> Result {
        if self.ok {
            return Ok(());
        }
        Err(Exit::Violation.because("the key does not hold the old value, so nothing changed"))
    }
}
