//! Where steps are performed: in the simulator, or as `paxlab` processes against a real lab.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use paxlab_nic::internal::during;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::{Action, Step};
use crate::backend::Backend;
use crate::base::error::{Exit, Result};
use crate::cli::{Finish, LabCommand, Output};
use crate::real::launch::Launched;
use crate::real::sys::process::{exit_code, own_command, tie_to_us};
use crate::real::sys::wait_for;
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

/// A step's exit status, and all that it printed.
pub(super) type Performed = (i32, String);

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
        match &step.action {
            Action::Run { command: Some(command), json, .. } => Ok((command.begin(self), *json)),
            _ => Err(Exit::BadInput.because("the simulator cannot do this")),
        }
    }

    fn finish(&mut self, (begun, json): Self::Running) -> Result<Performed> {
        let mut printed = Vec::new();
        let result = begun.and_then(|finish| {
            finish(self, &mut Output { to: &mut printed, json, progress: false })
        });
        let printed = String::from_utf8_lossy(&printed).into_owned();
        Ok(match result {
            Ok(()) => (0, printed),
            Err(error) => (error.exit as i32, format!("{printed}paxlab: {error}\n")),
        })
    }
}

pub(super) struct Process {
    child: Child,
    output: PathBuf,
    deadline: Instant,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

impl Stage for Launched {
    type Running = Process;

    fn lab(&mut self) -> &mut dyn Backend {
        &mut self.lab
    }

    fn sleep(&mut self, span: Duration) -> Result {
        wait_for(span, || uninterrupted().err()).map_or(Ok(()), Err)
    }

    fn begin(&mut self, number: usize, step: &Step, folder: &Path) -> Result<Process> {
        let run = &self.lab.run;
        let output = run.folder.join("steps").join(format!("{number}.out"));
        let (words, load) = match &step.action {
            Action::Run { words, command: Some(LabCommand::Load(load)), .. } => {
                (&words[..], load.duration.unwrap_or_default().0)
            }
            Action::Run { words, .. } => (&words[..], Duration::ZERO),
            Action::Sleep(_) => (&[][..], Duration::ZERO),
        };
        let spawn = || {
            fs::create_dir_all(run.folder.join("steps"))?;
            let (file, mut command) = (File::create(&output)?, own_command());
            command
                .args(words)
                .env("PAXLAB_LAB", &run.manifest.name)
                .env("PAXLAB_HOME", run.home())
                .current_dir(folder);
            // In a group of its own, so that Ctrl-C reaches only the runner.
            tie_to_us(
                command
                    .stdin(Stdio::null())
                    .stdout(file.try_clone()?)
                    .stderr(file)
                    .process_group(0),
            )
            .spawn()
        };
        let child = spawn().map_err(during("start the step"))?;
        Ok(Process {
            child,
            output,
            deadline: Instant::now() + step.entry.timeout.map_or(STEP_LIMIT + load, |span| span.0),
        })
    }

    fn finish(&mut self, mut process: Process) -> Result<Performed> {
        let left = process.deadline.saturating_duration_since(Instant::now());
        let ended = wait_for(left, || {
            uninterrupted().err().map(Err).or(process.child.try_wait().ok().flatten().map(Ok))
        });
        let status = ended.unwrap_or_else(|| {
            Err(Exit::Violation.because("it did not end within the step's timeout"))
        })?;
        let printed = fs::read(&process.output).map_err(during("read the step's output"))?;
        Ok((exit_code(status), String::from_utf8_lossy(&printed).into()))
    }
}
