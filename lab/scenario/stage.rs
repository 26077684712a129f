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
use paxlab_wire::internal::Time;

use super::step::{Action, Rest, Step};
use crate::backend::Backend;
use crate::base::error::{Error, Exit, Result};
use crate::base::show;
use crate::ops::{Op, Reply, Sink};
use crate::real::client::RealLab;
use crate::real::launch::Launched;
use crate::real::sys::process::{Handle, exit_code, own_command, stop_signals, tie_to_us};
use crate::real::sys::wait_for;
use crate::record::run::Run;
use crate::render::Output;
use crate::sim::{Sim, Task};

const STEP_LIMIT: Duration = Duration::from_secs(600);

/// Fails once the user has asked to stop. The first call starts catching the signals.
pub(super) fn uninterrupted() -> Result {
    static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
        let flag = Arc::default();
        for signal in stop_signals() {
            // Uncaught, the signal still ends the lab along with this process.
            let _ = signal_hook::flag::register(signal, Arc::clone(&flag));
        }
        flag
    });
    if INTERRUPTED.load(Relaxed) { Err(Exit::Interrupted.because("interrupted")) } else { Ok(()) }
}

pub(crate) struct Performed {
    pub(crate) exit: i32,
    /// On either stream.
    pub(crate) printed: String,
}

impl Performed {
    /// Has `work` print into memory, and adds its error as the command line would.
    pub(crate) fn of(json: bool, work: impl FnOnce(&mut Output<'_>) -> Result) -> Performed {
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

pub(crate) trait Stage {
    type Running;

    fn lab(&mut self) -> &mut dyn Backend;
    fn sleep(&mut self, span: Duration) -> Result;
    fn begin(&mut self, number: usize, step: &Step, folder: &Path) -> Result<Self::Running>;
    fn finish(&mut self, running: Self::Running) -> Result<Performed>;
}

fn overdue() -> Error {
    Exit::Violation.because("it did not end within the step's timeout")
}

pub(crate) struct Simulated {
    begun: Result<Rest>,
    json: bool,
    /// For a step in the foreground. Any other's task knows if it is late.
    deadline: Option<Time>,
    pub(crate) task: Task,
}

fn begin_simulated(sim: &mut Sim, action: &Action) -> Result<Rest> {
    match action {
        Action::Op { op, .. } => {
            let finish = op.begin(sim)?;
            Ok(Box::new(move |sim, out| finish(sim, out)))
        }
        Action::Process { simulated: Some(watcher), .. } => watcher.0(sim),
        Action::Drop(number) => {
            let done = sim.drop_frame(*number)?;
            Ok(Box::new(move |_, out| out.take(Reply::Applied(&done))))
        }
        Action::Refused(error) => Err(error.clone()),
        _ => Err(Exit::BadInput.because("the simulator cannot do this")),
    }
}

impl Stage for Sim {
    type Running = Simulated;

    fn lab(&mut self) -> &mut dyn Backend {
        self
    }

    fn sleep(&mut self, span: Duration) -> Result {
        Backend::sleep(self, span);
        Ok(())
    }

    fn begin(&mut self, _: usize, step: &Step, _: &Path) -> Result<Self::Running> {
        let limit = step.entry.timeout.map(|span| span.0);
        let deadline = limit.filter(|_| !step.is_background()).map(|limit| self.now() + limit);
        let json = matches!(
            step.action,
            Action::Op { json: true, .. } | Action::Process { json: true, .. }
        );
        let (begun, task) = self.track(limit, |sim| begin_simulated(sim, &step.action));
        Ok(Simulated { begun, json, deadline, task })
    }

    fn finish(
        &mut self,
        Simulated { begun, json, deadline, task }: Simulated,
    ) -> Result<Performed> {
        let performed = Performed::of(json, |out| begun?(self, out));
        let late = task.is_late() || deadline.is_some_and(|deadline| self.now() > deadline);
        if late { Err(overdue()) } else { Ok(performed) }
    }
}

pub(crate) struct Running {
    /// What the step did, and when it ended. A thread that is given up on ends with the lab.
    done: Receiver<(io::Result<Performed>, Instant)>,
    process: Option<Handle>,
    deadline: Instant,
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.process.as_ref().is_some_and(|process| process.kill().is_ok()) {
            let _ = self.done.recv();
        }
    }
}

fn spawn(run: &Run, words: &[String], folder: &Path, output: File) -> io::Result<Child> {
    let mut command = own_command();
    command.args(words).env("PAXLAB_LAB", &run.manifest.name).env("PAXLAB_HOME", run.home());
    command.current_dir(folder).stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
    // In a group of its own, so that Ctrl-C reaches only the runner.
    tie_to_us(command.process_group(0)).spawn()
}

fn start(
    lab: &RealLab,
    action: &Action,
    folder: &Path,
    output: PathBuf,
    limit: Duration,
) -> io::Result<Running> {
    let (deadline, file, mut process) = (Instant::now() + limit, File::create(&output)?, None);
    let work: Box<dyn FnOnce() -> io::Result<Performed> + Send> = match action.clone() {
        Action::Process { words, .. } => {
            let mut child = spawn(&lab.run, &words, folder, file)?;
            process = Some(Handle::open(child.id() as i32)?);
            Box::new(move || {
                let exit = exit_code(child.wait()?);
                Ok(Performed { exit, printed: String::from_utf8_lossy(&fs::read(output)?).into() })
            })
        }
        action => {
            let mut lab = lab.another();
            Box::new(move || {
                let performed = match action {
                    Action::Op { op, json } => Performed::of(json, |out| op.run(&mut lab, out)),
                    Action::Refused(error) => Performed::of(false, |_| Err(error)),
                    _ => unreachable!("the runner does the sleeping, and only the simulator drops"),
                };
                fs::write(output, &performed.printed).map(|()| performed)
            })
        }
    };
    let (sender, done) = mpsc::channel();
    thread::Builder::new().spawn(move || _ = sender.send((work(), Instant::now())))?;
    Ok(Running { done, process, deadline })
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
        let load =
            if let Some(Op::Load(load)) = step.op() { load.duration() } else { Duration::ZERO };
        let limit = step.entry.timeout.map_or(STEP_LIMIT + load, |span| span.0);
        let running = fs::create_dir_all(steps)
            .and_then(|()| start(&self.lab, &step.action, folder, output, limit));
        Ok(running.map_err(during("start the step"))?)
    }

    fn finish(&mut self, running: Running) -> Result<Performed> {
        let left = running.deadline.saturating_duration_since(Instant::now());
        let ended =
            wait_for(left, || uninterrupted().map(|()| running.done.try_recv().ok()).transpose());
        match ended.transpose()? {
            Some((performed, at)) if at <= running.deadline => {
                Ok(performed.map_err(during("keep the step's output"))?)
            }
            _ => Err(overdue()),
        }
    }
}
