//! Where steps are performed: in the simulator, or on a real lab.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use paxlab_nic::internal::during;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::step::{Action, Step};
use crate::backend::Backend;
use crate::base::error::{Error, Exit, Result};
use crate::base::show;
use crate::ops::{Finish, Op};
use crate::real::client::RealLab;
use crate::real::launch::Launched;
use crate::real::sys::process::{exit_code, own_command, tie_to_us};
use crate::real::sys::wait_for;
use crate::record::run::Run;
use crate::render::Output;
use crate::sim::Sim;

const STEP_LIMIT: Duration = Duration::from_secs(600);

/// Fails once the user has asked to stop. The first call starts catching the signals.
pub(super) fn uninterrupted() -> Result {
    static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
        let flag = Arc::default();
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            // Uncaught, the signal still ends the lab along with this process.
            let _ = signal_hook::flag::register(signal, Arc::clone(&flag));
        }
        flag
    });
    if INTERRUPTED.load(Relaxed) { Err(Exit::Interrupted.because("interrupted")) } else { Ok(()) }
}

pub(super) struct Performed {
    pub(super) exit: i32,
    /// On either stream.
    pub(super) printed: String,
}

impl Performed {
    /// Has `work` print into memory, and adds its error as the command line would.
    fn of(json: bool, work: impl FnOnce(&mut Output<'_>) -> Result) -> Performed {
        let mut printed = Vec::new();
        let result = work(&mut Output { to: &mut printed, json, progress: false });
        let printed = String::from_utf8_lossy(&printed).into_owned();
        match result {
            Ok(()) => Performed { exit: 0, printed },
            Err(Error { exit, message }) => Performed {
                exit: exit as i32,
                printed: format!("{printed}paxlab: {}\n", show::message(&message)),
            },
        }
    }
}

pub(super) trait Stage {
    type Running;

    fn lab(&mut self) -> &mut dyn Backend;
    fn sleep(&mut self, span: Duration) -> Result;
    fn begin(&mut self, number: usize, step: &Step, folder: &Path) -> Result<Self::Running>;
    fn finish(&mut self, running: Self::Running) -> Result<Performed>;
}

impl Stage for Sim {
    type Running = (Result<Finish>, bool);

    fn lab(&mut self) -> &mut dyn Backend {
        self
    }

    fn sleep(&mut self, span: Duration) -> Result {
        Backend::sleep(self, span);
        Ok(())
    }

    fn begin(&mut self, _: usize, step: &Step, _: &Path) -> Result<Self::Running> {
        Ok(match &step.action {
            Action::Op { op, json } => (op.begin(self), *json),
            Action::Refused(error) => (Err(error.clone()), false),
            _ => return Err(Exit::BadInput.because("the simulator cannot do this")),
        })
    }

    fn finish(&mut self, (begun, json): Self::Running) -> Result<Performed> {
        Ok(Performed::of(json, |out| begun?(self, out)))
    }
}

enum Worker {
    /// One that is given up on ends with the lab.
    Thread(Receiver<Performed>),
    Process(Child),
}

pub(super) struct Running {
    worker: Worker,
    output: PathBuf,
    deadline: Instant,
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Worker::Process(child) = &mut self.worker {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

impl Running {
    fn ended(&mut self) -> Option<io::Result<Performed>> {
        Some(match &mut self.worker {
            Worker::Thread(done) => {
                let performed = done.try_recv().ok()?;
                fs::write(&self.output, &performed.printed).map(|()| performed)
            }
            Worker::Process(child) => {
                let exit = exit_code(child.try_wait().ok()??);
                let printed = fs::read(&self.output);
                printed.map(|bytes| Performed {
                    exit,
                    printed: String::from_utf8_lossy(&bytes).into(),
                })
            }
        })
    }
}

fn spawn(run: &Run, words: &[String], folder: &Path, output: File) -> io::Result<Child> {
    let mut command = own_command();
    command.args(words).env("PAXLAB_LAB", &run.manifest.name).env("PAXLAB_HOME", run.home());
    command.current_dir(folder).stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
    // In a group of its own, so that Ctrl-C reaches only the runner.
    tie_to_us(command.process_group(0)).spawn()
}

fn start(lab: &RealLab, action: &Action, folder: &Path, output: File) -> io::Result<Worker> {
    let (op, json) = match action {
        Action::Op { op, json } => (Ok(op.clone()), *json),
        Action::Refused(error) => (Err(error.clone()), false),
        Action::Process(words) => {
            return spawn(&lab.run, words, folder, output).map(Worker::Process);
        }
        Action::Sleep(_) => unreachable!("the runner does the sleeping"),
    };
    let (mut lab, (sender, done)) =
        (RealLab::new(lab.run.clone(), lab.topology().clone()), mpsc::channel());
    let work = move || _ = sender.send(Performed::of(json, |out| op?.run(&mut lab, out)));
    thread::Builder::new().spawn(work).map(|_| Worker::Thread(done))
}

impl Stage for Launched {
    type Running = Running;

    fn lab(&mut self) -> &mut dyn Backend {
        &mut self.lab
    }

    fn sleep(&mut self, span: Duration) -> Result {
        wait_for(span, || uninterrupted().err()).map_or(Ok(()), Err)
    }

    fn begin(&mut self, number: usize, step: &Step, folder: &Path) -> Result<Running> {
        let steps = self.lab.run.folder.join("steps");
        let output = steps.join(format!("{number}.out"));
        let worker = fs::create_dir_all(steps)
            .and_then(|()| start(&self.lab, &step.action, folder, File::create(&output)?))
            .map_err(during("start the step"))?;
        let load =
            if let Some(Op::Load(load)) = step.op() { load.duration() } else { Duration::ZERO };
        let limit = step.entry.timeout.map_or(STEP_LIMIT + load, |span| span.0);
        Ok(Running { worker, output, deadline: Instant::now() + limit })
    }

    fn finish(&mut self, mut running: Running) -> Result<Performed> {
        let left = running.deadline.saturating_duration_since(Instant::now());
        let ended = wait_for(left, || match uninterrupted() {
            Ok(()) => Some(
                running.ended()?.map_err(|error| during("keep the step's output")(error).into()),
            ),
            Err(error) => Some(Err(error)),
        });
        ended.unwrap_or_else(|| {
            Err(Exit::Violation.because("it did not end within the step's timeout"))
        })
    }
}
