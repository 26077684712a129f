//! What can be done with a lab, real or simulated: typed values in, typed values out. Commands,
//! scenario steps, chaos and the library all come through here.

mod diagnosis;
mod fault;
pub(crate) mod kv;
pub(crate) mod load;
pub(crate) mod records;
pub(crate) mod recover;
pub(crate) mod registers;
pub(crate) mod submit;
pub(crate) mod wait;

use indicatif::ProgressBar;
use paxlab_wire::internal::Instance;

use crate::backend::Backend;
use crate::backend::status::LabStatus;
use crate::base::error::{Result, conclude};
use crate::fault::Fault;
use crate::record::check::verdict::Verdict;
use crate::topology::Topology;
use diagnosis::diagnose;
pub(crate) use fault::apply;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Op {
    Submit(submit::Submit),
    Kv(kv::Kv),
    Load(load::Load),
    Wait(wait::Wait),
    Fault(Fault<String>),
    Status,
    Registers(registers::Registers),
    Log(records::Log),
    History,
    Check,
}

/// What an operation returns. `submit --lines`, `log` and `history` return many.
pub(crate) enum Reply<'a> {
    Response(&'a submit::Response),
    Kv(&'a kv::KvResponse),
    Load(&'a load::LoadReport),
    Settled(&'a wait::Settled),
    /// What a fault did, for people.
    Applied(&'a str),
    Status(&'a LabStatus),
    Registers(&'a registers::Reading<'a>),
    /// Advice that only people need.
    Hint(&'a str),
    /// What is left out or about to go wrong. Programs get it on standard error.
    Warning(&'a str),
    Executed {
        instance: Instance,
        request: &'a [u8],
    },
    Operation(&'a records::Recorded<'a>),
    Verdict {
        lab: &'a str,
        verdict: &'a Verdict,
    },
}

/// Takes replies as they come, since a log may not fit in memory.
pub(crate) trait Sink {
    fn take(&mut self, reply: Reply<'_>) -> Result;
    /// Nothing more comes for a while.
    fn flush(&mut self) -> Result;
    fn progress(&self) -> ProgressBar;
}

/// The rest of an operation that has begun. In between, a simulated lab can run others.
pub(crate) type Finish = Box<dyn FnOnce(&mut dyn Backend, &mut dyn Sink) -> Result>;

impl Op {
    /// Finds what is wrong with it without touching a lab.
    pub(crate) fn validate(&self, topology: &Topology) -> Result {
        match self {
            Op::Submit(submit) => submit.requests(topology).map(drop),
            Op::Kv(kv) => kv.request(topology).map(drop),
            Op::Load(load) => load.spec(topology).map(drop),
            Op::Wait(wait) => wait.validate(topology),
            Op::Fault(fault) => fault::validate(topology, fault),
            Op::Registers(registers) => registers.switch(topology).map(drop),
            Op::Log(log) => log.validate(topology),
            Op::Status | Op::History | Op::Check => Ok(()),
        }
    }

    /// Whether [`Op::begin`] sets all of its work going, so that a simulator can overlap it.
    pub(crate) fn begins_whole(&self) -> bool {
        match self {
            Op::Submit(submit) => matches!(submit.values, submit::Values::One(_)),
            Op::Kv(_) | Op::Load(_) | Op::Fault(_) => true,
            Op::Wait(_) | Op::Status | Op::Registers(_) | Op::Log(_) | Op::History | Op::Check => {
                false
            }
        }
    }

    pub(crate) fn begin(&self, lab: &mut dyn Backend) -> Result<Finish> {
        Ok(match self.clone() {
            Op::Submit(submit) => submit.begin(lab)?,
            Op::Kv(kv) => {
                let pending = kv.begin(lab)?;
                Box::new(move |lab, sink| {
                    let response = pending.finish(lab)?;
                    conclude(sink.take(Reply::Kv(&response)), response.result())
                })
            }
            Op::Load(load) => {
                let running = load.begin(lab)?;
                Box::new(move |lab, sink| {
                    let bar = sink.progress();
                    let (report, verdict) = running.finish(lab, &bar, &mut |warning| {
                        // The result is printed in the same way, and says so if that fails.
                        let _ = bar.suspend(|| sink.take(Reply::Warning(warning)));
                    });
                    drop(bar);
                    conclude(sink.take(Reply::Load(&report)), verdict)
                })
            }
            Op::Fault(fault) => {
                let done = apply(lab, &fault)?;
                Box::new(move |_, sink| sink.take(Reply::Applied(&done)))
            }
            Op::Wait(wait) => Box::new(move |lab, sink| sink.take(Reply::Settled(&wait.run(lab)?))),
            Op::Status => Box::new(|lab, sink| sink.take(Reply::Status(&lab.status()?))),
            Op::Registers(registers) => Box::new(move |lab, sink| registers.run(lab, sink)),
            Op::Log(log) => Box::new(move |lab, sink| log.run(lab, sink)),
            Op::History => Box::new(records::history),
            Op::Check => Box::new(|lab, sink| {
                let verdict = &records::check(lab, &sink.progress())?;
                let taken = sink.take(Reply::Verdict { lab: &lab.topology().name, verdict });
                conclude(taken, verdict.result())
            }),
        })
    }

    pub(crate) fn run(&self, lab: &mut dyn Backend, sink: &mut dyn Sink) -> Result {
        self.begin(lab)?(lab, sink)
    }
}
