//! Someone's own state machine and workload, in place of the topology's `app`.

use std::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use paxlab_hosts::StateMachine;
use paxlab_hosts::internal::Generator;

use crate::record::records::Factory;

#[derive(Clone, Default)]
pub(crate) struct Application {
    pub(crate) machine: Option<Factory>,
    pub(crate) workload: Option<Generator>,
}

/// Turns a machine's panic into a finding, so that chaos can name the seed and shrink it.
struct Guarded {
    machine: Option<Box<dyn StateMachine>>,
    panic: Arc<OnceLock<String>>,
}

/// Gives nothing after a panic, and keeps the first one's message.
fn guard<T>(panic: &OnceLock<String>, call: impl FnOnce() -> T) -> Option<T> {
    let note = |cause: Box<dyn std::any::Any + Send>| {
        let text = cause.downcast_ref::<String>().map(String::as_str);
        let text = text.or(cause.downcast_ref::<&str>().copied()).unwrap_or("no message");
        panic.get_or_init(|| text.into());
    };
    catch_unwind(AssertUnwindSafe(call)).map_err(note).ok()
}

impl StateMachine for Guarded {
    fn apply(&mut self, request: &[u8], response: &mut Vec<u8>) {
        self.machine
            .take_if(|machine| guard(&self.panic, || machine.apply(request, response)).is_none());
    }

    fn save(&self) -> Option<Vec<u8>> {
        guard(&self.panic, || self.machine.as_ref()?.save())?
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), Box<dyn Error>> {
        let restored =
            self.machine.as_mut().and_then(|it| guard(&self.panic, || it.restore(saved)));
        restored.unwrap_or(Ok(()))
    }
}

impl Application {
    /// The same, with the first panic of any of its machines kept in `panic`.
    pub(super) fn guarded(&self, panic: &Arc<OnceLock<String>>) -> Application {
        let machine = self.machine.clone().map(|make| -> Factory {
            let panic = panic.clone();
            Arc::new(move || Box::new(Guarded { machine: Some(make()), panic: panic.clone() }))
        });
        Application { machine, workload: self.workload.clone() }
    }
}
