//! Running other programs.

use std::io::{BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use nix::sys::resource::{UsageWho, getrusage};
use serde_json::{Value, json};

use crate::{Missing, Result};

pub(crate) const METER: &str = "__meter";
const START_LIMIT: Duration = Duration::from_secs(30);

pub(crate) fn own_command(role: &str) -> Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.arg(role);
    Ok(command)
}

pub(crate) fn require(program: &str, package: &str) -> Result {
    let path = env::var_os("PATH").unwrap_or_default();
    if env::split_paths(&path).any(|folder| folder.join(program).is_file()) {
        return Ok(());
    }
    Err(Missing(format!("{program} is not installed; Debian has it in {package}")).into())
}

/// What a command printed, if it succeeded.
pub(crate) fn printed(command: &Command, output: &Output) -> Result<String> {
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    if !output.status.success() {
        return Err(format!("{command:?} ended with {}\n{out}{errors}", output.status).into());
    }
    Ok(out.into_owned())
}

pub(crate) fn run(command: &mut Command) -> Result<String> {
    let output = command.output().map_err(|error| format!("cannot run {command:?}: {error}"))?;
    printed(command, &output)
}

pub(crate) fn run_json(command: &mut Command) -> Result<Value> {
    Ok(serde_json::from_str(&run(command)?)?)
}

pub(crate) fn number(json: &Value, pointer: &str) -> Result<f64> {
    let found = json.pointer(pointer).and_then(Value::as_f64);
    Ok(found.ok_or_else(|| format!("no number at {pointer} in {json}"))?)
}

/// Runs one command and prints its time, peak memory and output. The kernel keeps one peak for
/// all children of a process, so each command needs a parent of its own.
pub(crate) fn meter(command: &[String]) -> Result {
    let (program, arguments) = command.split_first().ok_or("no command to meter")?;
    let started = Instant::now();
    let output = run_json(Command::new(program).args(arguments))?;
    let seconds = started.elapsed().as_secs_f64();
    let peak_bytes = getrusage(UsageWho::RUSAGE_CHILDREN)?.max_rss() * 1024;
    println!("{}", json!({"seconds": seconds, "peak_bytes": peak_bytes, "output": output}));
    Ok(())
}

/// A child that ends when this is dropped.
pub(crate) struct Daemon(Child);

impl Daemon {
    pub(crate) fn start(command: &mut Command) -> Result<Daemon> {
        Ok(Daemon(command.spawn().map_err(|error| format!("cannot run {command:?}: {error}"))?))
    }

    pub(crate) fn start_piped(
        command: &mut Command,
    ) -> Result<(Daemon, Lines<BufReader<ChildStdout>>)> {
        let mut daemon = Daemon::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()))?;
        let lines = BufReader::new(daemon.0.stdout.take().ok_or("no pipe")?).lines();
        Ok((daemon, lines))
    }

    /// A peer that lost a member would have been measured doing less work.
    pub(crate) fn expect_alive(&mut self) -> Result {
        match self.0.try_wait()? {
            Some(status) => Err(format!("a member ended early, with {status}").into()),
            None => Ok(()),
        }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Tries until `attempt` succeeds, and gives its last error if it never does.
pub(crate) fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(_) if started.elapsed() < START_LIMIT => thread::sleep(Duration::from_millis(20)),
            outcome => return outcome,
        }
    }
}

/// Waits until a socket with no peer has that port of `tcp` or `udp`.
pub(crate) fn await_port(transport: &str, port: u16) -> Result {
    let bound = format!(":{port:04X} 00000000:0000 ");
    retry(|| match fs::read_to_string(format!("/proc/net/{transport}"))?.contains(&bound) {
        true => Ok(()),
        false => Err(format!("nothing listens on port {port}").into()),
    })
}

/// The value of a `name: value` line of a file in /proc.
pub(crate) fn proc_field(file: impl AsRef<Path>, name: &str) -> Result<String> {
    let text = fs::read_to_string(&file)?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = fields
        .find(|(key, _)| key.trim() == name)
        .ok_or_else(|| format!("no {name} in {}", file.as_ref().display()))?;
    Ok(value.trim().to_owned())
}

pub(crate) fn proc_bytes(file: impl AsRef<Path>, name: &str) -> Result<f64> {
    Ok(proc_field(file, name)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}
