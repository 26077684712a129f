//! `kv`.

use clap::{Args, Subcommand};
use paxlab_hosts::internal::KvOp;
use serde_json::{Value, json};

use super::submit::{Sending, check_size};
use super::{Finish, conclude};
use crate::backend::Backend;
use crate::base::error::{Exit, Result, bad_input};
use crate::base::show;
use crate::topology::{App, Topology};

/// Use the replicated store of a lab with `app: kv`
#[derive(Clone, Debug, Args)]
#[command(
    after_help = "Example:\n  paxlab up kv\n  paxlab kv put colour red\n  paxlab kv cas colour red blue\n  paxlab kv get colour"
)]
pub(crate) struct Kv {
    #[command(subcommand)]
    operation: Operation,
    #[command(flatten)]
    sending: Sending,
}

#[derive(Clone, Debug, Subcommand)]
enum Operation {
    /// Set a key
    #[command(allow_negative_numbers = true, after_help = "Example:\n  paxlab kv put colour red")]
    Put { key: String, value: String },
    /// Print a key's value, or None
    #[command(allow_negative_numbers = true, after_help = "Example:\n  paxlab kv get colour")]
    Get { key: String },
    /// Set a key to NEW if it holds OLD, and exit 1 if it does not
    #[command(
        allow_negative_numbers = true,
        after_help = "Example:\n  paxlab kv cas colour red blue"
    )]
    Cas { key: String, old: String, new: String },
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
        let request = match &self.operation {
            Operation::Put { key, value } => KvOp::Put(key, value),
            Operation::Get { key } => KvOp::Get(key),
            Operation::Cas { key, old, new } => KvOp::Cas(key, old, new),
        }
        .encode();
        check_size(topology, request.len()).map(|()| request)
    }

    pub(super) fn begin(self, lab: &mut dyn Backend) -> Result<Finish> {
        let (request, via) = (self.request(lab.topology())?, self.sending.running(lab)?[0]);
        let pending = self.sending.send(lab, via, request);
        Ok(Box::new(move |lab, out| {
            let (instance, response) = pending(lab)?;
            let result: Value = serde_json::from_slice(&response).map_err(|_| {
                Exit::Violation.because(format_args!(
                    "the learners answered {}, which the store never does",
                    show::brief(&response)
                ))
            })?;
            let ok = result != false;
            let text = match &result {
                Value::String(value) => show::value(value.as_bytes()),
                Value::Null => "None".into(),
                _ => if ok { "Success" } else { "Failure" }.into(),
            };
            let value =
                if let Operation::Get { .. } = self.operation { &result } else { &Value::Null };
            let printed = out.print(
                &json!({"instance": instance, "ok": ok, "result": result, "value": value}),
                text,
            );
            conclude(
                printed,
                if ok {
                    Ok(())
                } else {
                    Err(Exit::Violation
                        .because("the key does not hold the old value, so nothing changed"))
                },
            )
        }))
    }
}
