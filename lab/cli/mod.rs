//! The command line: parse, call, print. Each verb, or close family of verbs, has a file.

mod capture;
mod chaos;
mod compare;
mod configs;
mod demo;
mod dissector;
mod doctor;
mod evidence;
mod exec;
mod export;
mod fault;
mod files;
mod graph;
mod init;
mod kv;
mod load;
mod manual;
mod p4;
pub(crate) mod process;
mod records;
mod registers;
mod report;
mod run;
mod runs;
pub(crate) mod step;
mod submit;
mod trace;
mod ui;
mod up;
mod validate;
mod wait;

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::{Parser, Subcommand};

use crate::backend::Backend;
use crate::base::error::{Result, bad_input, conclude};
use crate::ops::Op;
use crate::ops::records::Log;
use crate::real::client::RealLab;
use crate::real::standalone::{self, Standalone};
use crate::record::run::{Run, is_path, no_controller};
use crate::render::Output;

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
    /// The lab to act on, or the path of standalone nodes' folder or config [default: the only running one, else the latest run]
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
    Ui(ui::Ui),
    Run(run::RunScenarios),
    Chaos(chaos::Chaos),
    /// Run one workload on several topologies, check each run, and print the figures side by side
    #[command(after_help = compare::EXAMPLES)]
    Compare(compare::Compare),
    List(runs::List),
    Clean(runs::Clean),
    Init(init::Init),
    Validate(validate::Validate),
    #[command(subcommand)]
    P4(p4::P4),
    Doctor(doctor::Doctor),
    Configs(configs::Configs),
    Export(export::Export),
    /// Run one node from its config, on the interfaces of this network namespace
    #[command(
        after_help = "Example:\n  paxlab configs fig2 -o nodes\n  sudo paxlab node nodes/acceptor1.json"
    )]
    Node {
        /// A file that `paxlab configs` wrote
        config: PathBuf,
        /// Recover a lab that lost a majority: the instance at which the longest log ends
        #[arg(long, value_name = "INSTANCE")]
        recover_after: Option<u64>,
        /// Wait until its interfaces exist, for an engine that adds them after the start
        #[arg(long)]
        wait_for_links: bool,
    },
    Schema(manual::Schema),
    Completions(manual::Completions),
    Man(manual::Man),
    #[command(hide = true)]
    Router {
        config: PathBuf,
    },
    #[command(hide = true)]
    Controller {
        run_dir: PathBuf,
    },
}

/// The commands that spell an operation.
#[derive(Clone, Debug, Subcommand)]
pub(crate) enum LabCommand {
    /// Show the nodes, links, leader, faults in force, and counters with drops by cause
    #[command(after_help = "Examples:\n  paxlab status\n  paxlab status --json")]
    Status,
    Registers(registers::Registers),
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

impl LabCommand {
    fn op(self) -> Result<Op> {
        Ok(match self {
            LabCommand::Status => Op::Status,
            LabCommand::Registers(registers) => Op::Registers(registers.into()),
            LabCommand::Submit(submit) => Op::Submit(submit.op()?),
            LabCommand::Load(load) => Op::Load(load.into()),
            LabCommand::Kv(kv) => Op::Kv(kv.into()),
            LabCommand::Wait(wait) => Op::Wait(wait.into()),
            LabCommand::Log(records::Log { learner, follow }) => Op::Log(Log { learner, follow }),
            LabCommand::History(_) => Op::History,
            LabCommand::Check(_) => Op::Check,
            LabCommand::Fault(fault) => Op::Fault(fault.fault()?),
        })
    }

    fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        let (folder, is_standalone) = match &self {
            LabCommand::Check(records::Check { run_dir: Some(folder) }) => {
                (Some(&**folder), folder.join(standalone::folder::MANIFEST).exists())
            }
            _ => (None, lab.is_some_and(is_path)),
        };
        let path = folder.or(lab.map(Path::new)).filter(|_| is_standalone);
        let mut lab: Box<dyn Backend> = match path {
            Some(path) => Box::new(Standalone::open(path)?),
            None => Box::new(RealLab::open(folder.map_or_else(|| Run::pick(lab), Run::open)?)?),
        };
        let is_one_node = path.is_some_and(|path| !path.is_dir());
        match self.op()? {
            Op::Wait(_) | Op::Fault(_) | Op::Registers(_) if is_standalone => Err(no_controller()),
            Op::Check if is_one_node => Err(bad_input(
                "one node's records prove nothing; gather all of them in DIR/records, beside lab.manifest, and run `paxlab check DIR`",
            )),
            op => op.run(&mut *lab, out),
        }
    }
}

impl Cli {
    pub(crate) fn run(self) -> Result {
        let mut stdout = BufWriter::new(io::stdout());
        let out = &mut Output { to: &mut stdout, json: self.json, progress: true };
        let lab = self.lab.as_deref().filter(|lab| !lab.is_empty());
        let result = match self.command {
            Command::Lab(command) => command.run(lab, out),
            Command::Demo(demo) => demo.run(out),
            Command::Up(up) => up.run(lab, out),
            Command::Down(down) => down.run(lab, out),
            Command::Exec(exec) => exec.run(lab),
            Command::Trace(trace) => trace.run(lab, out),
            Command::Capture(capture) => capture.run(lab, out),
            Command::Dissector(dissector) => dissector.run(lab, out),
            Command::Graph(graph) => graph.run(lab, out),
            Command::Report(report) => report.run(lab, out),
            Command::Ui(ui) => ui.run(lab, out),
            Command::Run(run) => run.run(out),
            Command::Chaos(chaos) => chaos.run(out),
            Command::Compare(compare) => compare.run(out),
            Command::List(list) => list.run(out),
            Command::Clean(clean) => clean.run(lab, out),
            Command::Init(init) => init.run(out),
            Command::Validate(validate) => validate.run(out),
            Command::P4(p4) => p4.run(out),
            Command::Doctor(doctor) => doctor.run(out),
            Command::Configs(configs) => configs.run(out),
            Command::Export(export) => export.run(out),
            Command::Node { config, recover_after, wait_for_links } => {
                crate::real::node::run(&config, recover_after, wait_for_links)
            }
            Command::Router { config } => crate::real::node::run_router(&config),
            Command::Schema(schema) => schema.run(out),
            Command::Completions(completions) => completions.run(out),
            Command::Man(man) => man.run(out),
            Command::Controller { run_dir } => crate::real::controller::serve::main(&run_dir),
        };
        let flushed = stdout.flush();
        result.and(flushed.map_err(Into::into))
    }
}
