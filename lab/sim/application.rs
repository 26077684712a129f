//! Someone's own state machine and workload, in place of the topology's `app`.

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

impl StateMachine for Guarded {
    fn apply(&mut self, request: &[u8], response: &mut Vec<u8>) {
        let Some(machine) = &mut self.machine else { return };
        if let Err(cause) = catch_unwind(AssertUnwindSafe(|| machine.apply(request, response))) {
            let text = cause.downcast_ref::<String>().map(String::as_str);
            let text = text.or(cause.downcast_ref::<&str>().copied()).unwrap_or("no message");
            self.panic.get_or_init(|| text.into());
            self.machine = None;
        }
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
