//! The command line. Each verb, or close family of verbs, has a file.

mod capture;
mod chaos;
mod configs;
mod demo;
mod dissector;
mod doctor;
mod exec;
mod fault;
mod graph;
mod init;
mod kv;
mod load;
mod manual;
pub(crate) mod process;
mod records;
mod report;
mod run;
mod runs;
mod status;
mod submit;
mod trace;
mod up;
mod validate;
mod wait;

use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::{Parser, Subcommand};
use serde::Serialize;

use crate::backend::Backend;
use crate::base::error::{Exit, Result};
use crate::base::show;
use crate::real::client::RealLab;
use crate::topology::Topology;

const EXITS: &str = "Example:
  paxlab demo

Exit status:
  0  done, or the check holds
  1  a violation, a failed expectation, or a node that crashed by itself
  2  bad input
  3  no decision in time; the outcome is unknown
  4  the machine cannot do it";

/// A lab for Paxos that runs inside network switches
#[derive(Debug, Parser)]
#[command(name = "paxlab", version, after_help = EXITS)]
pub(crate) struct Cli {
    /// The lab to act on [default: the only running one, else the latest run]
    #[arg(
        long,
        global = true,
        env = "PAXLAB_LAB",
        value_name = "NAME",
        help_heading = "Global options"
    )]
    pub(crate) lab: Option<String>,
    /// Print JSON on standard output
    #[arg(long, global = true, help_heading = "Global options")]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    Demo(demo::Demo),
    Up(up::Up),
    Down(up::Down),
    #[command(flatten)]
    Lab(LabCommand),
    Exec(exec::Exec),
    Trace(trace::Trace),
    Capture(capture::Capture),
    Dissector(dissector::Dissector),
    Graph(graph::Graph),
    Report(report::Report),
    Run(run::RunScenarios),
    Chaos(chaos::Chaos),
    List(runs::List),
    Clean(runs::Clean),
    Init(init::Init),
    Validate(validate::Validate),
    Doctor(doctor::Doctor),
    Configs(configs::Configs),
    /// Run one node from its config, on the interfaces of this network namespace
    #[command(
        after_help = "Example:\n  paxlab configs fig2 -o nodes\n  sudo paxlab node nodes/acceptor1.json"
    )]
    Node {
        /// A file that `paxlab configs` wrote
        config: PathBuf,
    },
    Schema(manual::Schema),
    Completions(manual::Completions),
    Man(manual::Man),
    #[command(hide = true)]
    Controller {
        run_dir: PathBuf,
    },
}

/// The commands that work on a simulated lab as they do on a real one.
#[derive(Clone, Debug, Subcommand)]
pub(crate) enum LabCommand {
    Status(status::Status),
    Submit(submit::Submit),
    Load(load::Load),
    Kv(kv::Kv),
    Wait(wait::Wait),
    Log(records::Log),
    History(records::History),
    Check(records::Check),
    #[command(flatten)]
    Fault(fault::FaultCommand),
}

/// Where a command prints.
pub(crate) struct Output<'a> {
    pub(crate) to: &'a mut dyn Write,
    pub(crate) json: bool,
    /// Whether a progress bar is welcome.
    pub(crate) progress: bool,
}

impl Output<'_> {
    /// Prints a result in the form that was asked for.
    fn print(&mut self, json: &impl Serialize, text: impl Display) -> Result {
        if self.json {
            show::json(self.to, json)?
        } else {
            writeln!(self.to, "{text}")?
        }
        Ok(self.to.flush()?)
    }

    /// Prints a line that only people need.
    fn say(&mut self, text: impl Display) -> Result {
        if self.json { Ok(()) } else { self.print(&(), text) }
    }
}

/// The rest of a command that has begun. In between, a simulated lab can run other steps.
pub(crate) type Finish = Box<dyn FnOnce(&mut dyn Backend, &mut Output<'_>) -> Result>;

impl LabCommand {
    /// Finds what is wrong with the command without touching a lab.
    pub(crate) fn validate(&self, topology: &Topology) -> Result {
        match self {
            LabCommand::Submit(submit) => submit.validate(topology),
            LabCommand::Load(load) => load.spec(topology).map(drop),
            LabCommand::Kv(kv) => kv.request(topology).map(drop),
            LabCommand::Log(log) if log.follow => Err(Exit::BadInput
                .because("--follow would never end, since the lab waits for its steps")),
            LabCommand::Log(log) => log.validate(topology),
            LabCommand::Wait(wait) => wait.validate(topology),
            LabCommand::Fault(fault) => fault.resolve(topology).map(drop),
            _ => Ok(()),
        }
    }

    /// Makes the command's files relative to `folder`.
    pub(crate) fn rebase(&mut self, folder: &Path) {
        if let LabCommand::Submit(submit) = self {
            submit.rebase(folder);
        }
    }

    /// Whether the simulator can run it, in the foreground or the background.
    pub(crate) fn simulates(&self, background: bool) -> bool {
        match self {
            LabCommand::Log(log) => !log.follow && !background,
            LabCommand::Check(check) => check.run_dir.is_none() && !background,
            LabCommand::Submit(submit) => submit.lines.is_none() || !background,
            LabCommand::Load(_) | LabCommand::Kv(_) | LabCommand::Fault(_) => true,
            _ => !background,
        }
    }

    pub(crate) fn begin(&self, lab: &mut dyn Backend) -> Result<Finish> {
        Ok(match self.clone() {
            LabCommand::Submit(submit) => submit.begin(lab)?,
            LabCommand::Load(load) => load.begin(lab)?,
            LabCommand::Kv(kv) => kv.begin(lab)?,
            LabCommand::Fault(fault) => fault.begin(lab)?,
            LabCommand::Status(status) => Box::new(move |lab, out| status.run(lab, out)),
            LabCommand::Wait(wait) => Box::new(move |lab, out| wait.run(lab, out)),
            LabCommand::Log(log) => Box::new(move |lab, out| log.run(lab, out)),
            LabCommand::History(history) => Box::new(move |lab, out| history.run(lab, out)),
            LabCommand::Check(_) => Box::new(records::check),
        })
    }

    pub(crate) fn run(&self, lab: &mut dyn Backend, out: &mut Output<'_>) -> Result {
        self.begin(lab)?(lab, out)
    }
}

impl Command {
    /// What is wrong with it as a step of a scenario on `topology`.
    pub(crate) fn validate_step(&self, topology: &Topology) -> Result {
        match self {
            Command::Lab(command) => command.validate(topology),
            Command::Exec(exec) => topology.find(&exec.node).map(drop),
            Command::Trace(trace) => trace.validate(topology),
            Command::Capture(capture) => capture.validate(topology),
            _ => Ok(()),
        }
    }

    /// Whether it acts on a running lab, as a step must.
    pub(crate) fn is_step(&self) -> bool {
        matches!(
            self,
            Command::Lab(_)
                | Command::Exec(_)
                | Command::Trace(_)
                | Command::Capture(_)
                | Command::Graph(_)
                | Command::Report(_)
        )
    }
}

impl Cli {
    pub(crate) fn run(self) -> Result {
        let mut stdout = BufWriter::new(io::stdout());
        let out = &mut Output { to: &mut stdout, json: self.json, progress: true };
        let lab = self.lab.as_deref().filter(|lab| !lab.is_empty());
        let result = match self.command {
            Command::Lab(LabCommand::Check(records::Check { run_dir: Some(folder) })) => {
                crate::record::run::Run::open(&folder)
                    .and_then(RealLab::open)
                    .and_then(|mut lab| records::check(&mut lab, out))
            }
            Command::Lab(command) => {
                RealLab::pick(lab).and_then(|mut lab| command.run(&mut lab, out))
            }
            Command::Demo(demo) => demo.run(out),
            Command::Up(up) => up.run(lab, out),
            Command::Down(down) => down.run(lab, out),
            Command::Exec(exec) => exec.run(lab),
            Command::Trace(trace) => trace.run(lab, out),
            Command::Capture(capture) => capture.run(lab, out),
            Command::Dissector(dissector) => dissector.run(lab, out),
            Command::Graph(graph) => graph.run(lab, out),
            Command::Report(report) => report.run(lab, out),
            Command::Run(run) => run.run(out),
            Command::Chaos(chaos) => chaos.run(out),
            Command::List(list) => list.run(out),
            Command::Clean(clean) => clean.run(lab, out),
            Command::Init(init) => init.run(out),
            Command::Validate(validate) => validate.run(out),
            Command::Doctor(doctor) => doctor.run(out),
            Command::Configs(configs) => configs.run(out),
            Command::Node { config } => crate::real::node::run(&config),
            Command::Schema(schema) => schema.run(out),
            Command::Completions(completions) => completions.run(out),
            Command::Man(man) => man.run(out),
            Command::Controller { run_dir } => crate::real::controller::serve::main(&run_dir),
        };
        let flushed = stdout.flush();
        result.and(flushed.map_err(Into::into))
    }
}

/// A verdict outranks a closed pipe: `paxlab check | head -0` must not pass for it.
fn conclude(printed: Result, verdict: Result) -> Result {
    match printed {
        Err(error) if error.exit != Exit::Quiet => verdict.and(Err(error)),
        _ => verdict,
    }
}
