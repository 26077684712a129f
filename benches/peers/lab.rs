//! A lab, driven through the command line as a user would.

use std::process::Command;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::Value;
use tempfile::TempDir;

use crate::process::{METER, number, own_command, printed, run, run_json};
use crate::sandbox::scratch;
use crate::{Missing, REQUEST_BYTES, Result};

pub(crate) const PAXLAB: &str = env!("CARGO_BIN_EXE_paxlab");
const EXIT_MACHINE: i32 = 4;

#[derive(Deserialize)]
pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) id: u16,
    pub(crate) pid: i32,
    pub(crate) device: String,
    pub(crate) interfaces: Vec<Interface>,
    pub(crate) counters: Value,
}

#[derive(Deserialize)]
pub(crate) struct Interface {
    pub(crate) name: String,
    pub(crate) peer: String,
}

/// A running lab with a home of its own, so that no run inherits another's records.
pub(crate) struct Lab {
    home: TempDir,
    running: bool,
    acknowledged: f64,
    pub(crate) start_time: Duration,
}

impl Lab {
    /// Those that take an option may be more than the machine can do.
    pub(crate) fn up(arguments: &[&str]) -> Result<Lab> {
        Lab::up_in(scratch()?, arguments)
    }

    pub(crate) fn up_in(home: TempDir, arguments: &[&str]) -> Result<Lab> {
        let mut lab = Lab { home, running: false, acknowledged: 0.0, start_time: Duration::ZERO };
        let mut up = lab.command(&[&["up"], arguments].concat());
        let started = Instant::now();
        let output = up.output()?;
        lab.start_time = started.elapsed();
        if arguments.len() > 1 && output.status.code() == Some(EXIT_MACHINE) {
            return Err(Missing(String::from_utf8_lossy(&output.stderr).trim().into()).into());
        }
        printed(&up, &output)?;
        lab.running = true;
        Ok(lab)
    }

    fn aim(&self, mut command: Command, arguments: &[&str]) -> Command {
        command.args(arguments).env("PAXLAB_HOME", self.home.path()).env_remove("PAXLAB_LAB");
        command
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        self.aim(Command::new(PAXLAB), arguments)
    }

    pub(crate) fn nodes(&self) -> Result<Vec<Node>> {
        let mut status = run_json(&mut self.command(&["status", "--json"]))?;
        Ok(serde_json::from_value(status["nodes"].take())?)
    }

    pub(crate) fn load(&mut self, arguments: &[String]) -> Result<Value> {
        let mut load = self.command(&["load", "--json", "--size", &REQUEST_BYTES.to_string()]);
        let report = run_json(load.args(arguments))?;
        self.acknowledged += number(&report, "/acknowledged")?;
        Ok(report)
    }

    /// Stops the lab, and says how long that took.
    pub(crate) fn down(&mut self) -> Result<Duration> {
        self.running = false;
        let started = Instant::now();
        run(&mut self.command(&["down"]))?;
        Ok(started.elapsed())
    }

    /// Stops the lab and fails unless its records pass the check. Gives what the check cost.
    pub(crate) fn finish(mut self) -> Result<Value> {
        self.down()?;
        let check = run_json(&mut self.aim(own_command(METER)?, &[PAXLAB, "check", "--json"]))?;
        // A check of fewer requests than the load counted would vouch for nothing.
        if check["output"]["ok"] != true
            || number(&check, "/output/acknowledged")? != self.acknowledged
        {
            let (counted, verdict) = (self.acknowledged, &check["output"]);
            return Err(format!("{counted} were acknowledged, but check says {verdict}").into());
        }
        Ok(check)
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if self.running {
            let _ = self.down();
        }
    }
}
