//! `p4 new` and `p4 test`.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Subcommand;
use paxlab_nic::internal::during;
use paxlab_p4::internal::{Tally, run_stf};
use paxlab_switch::internal::SHIPPED_SOURCES;
use serde_json::json;

use super::{Output, conclude};
use crate::base::error::{Exit, Result, bad_input};
use crate::base::input::text;
use crate::base::show::{self, counted};
use crate::topology::p4::{Compiled, MAX_FILE_BYTES};
use crate::topology::source::Source;

const SCENARIO: &str = include_str!("../../topologies/scenarios/p4-failover.yaml");
const MOST_SHOWN: usize = 20;

/// Start a P4 program of your own, or test one with packets
#[derive(Debug, Subcommand)]
#[command(after_help = "Examples:\n  paxlab p4 new mine\n  paxlab p4 test mine/paxos.p4 votes.stf")]
pub(crate) enum P4 {
    /// Write the shipped program, a topology and a scenario, to edit
    #[command(
        after_help = "Example:\n  paxlab p4 new mine\n  paxlab chaos mine/topology.yaml --sim --runs 500"
    )]
    New {
        /// The folder to write into
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Run a packet test in p4c's STF format; exits 1 on a wrong packet
    #[command(after_help = "Example:\n  paxlab p4 test router.p4 router.stf")]
    Test {
        /// A .p4 file, bmv2's .json, or the shipped `paxos`
        program: PathBuf,
        /// The entries, the packets that go in, and those that must come out
        #[arg(value_name = "FILE.stf")]
        test: PathBuf,
    },
}

fn new(folder: &Path, out: &mut Output<'_>) -> Result {
    let shipped = Source::shipped("p4")?.text;
    let nodes = shipped[shipped.find("nodes:").unwrap_or(0)..]
        .replace("program: paxos", "program: paxos.p4");
    let topology = format!(
        "# Every switch runs paxos.p4, which is compiled for this header whenever it has changed.\nname: p4\n\npaxos:\n  window: 16 # so small that a short run goes round the ring of slots\n\n{nodes}"
    );
    let scenario = SCENARIO.replace("topology: p4", "topology: topology.yaml");
    let own = [("topology.yaml", &topology[..]), ("scenario.yaml", &scenario)];
    let files = Vec::from_iter(
        SHIPPED_SOURCES.iter().chain(&own).map(|(name, text)| (folder.join(name), text)),
    );
    if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
        return Err(bad_input(format_args!("{} exists; choose another folder", path.display())));
    }
    let write = || {
        fs::create_dir_all(folder)?;
        files.iter().try_for_each(|(path, text)| File::create_new(path)?.write_all(text.as_bytes()))
    };
    write().map_err(during(format_args!("write into {}", folder.display())))?;
    let [acceptor, topology, scenario] = ["acceptor.p4", "topology.yaml", "scenario.yaml"]
        .map(|it| folder.join(it).display().to_string());
    let json = json!({"files": Vec::from_iter(files.iter().map(|it| it.0.to_string_lossy())), "topology": topology, "scenario": scenario});
    let quoted = show::quoted(&topology);
    out.print(
        &json,
        format_args!(
            "wrote {}; edit {acceptor}, then try `paxlab chaos {quoted} --sim --runs 500`",
            counted(files.len() as u64, "file")
        ),
    )
}

fn test(program: &Path, test: &Path, out: &mut Output<'_>) -> Result {
    let (name, text) = (test.to_string_lossy(), text::read(test, MAX_FILE_BYTES)?.text);
    let program = Compiled::read(program, Path::new(""), None)?.image.program;
    let Tally { sent, checked, mismatches, faults } =
        run_stf(program, &text).map_err(|it| bad_input(it.within(&name)))?;
    if sent == 0 && checked == 0 {
        return Err(bad_input(format_args!("{name} sends no packet, so nothing would be tested")));
    }
    let warnings = Vec::from_iter(
        faults.first.map(|first| format!("{first}; {} in all", counted(faults.count, "fault"))),
    );
    show::warn(&warnings);
    let listed = mismatches.iter().map(|it| json!({"line": it.line, "message": it.what}));
    let json = json!({"ok": mismatches.is_empty(), "sent": sent, "checked": checked, "mismatches": Vec::from_iter(listed), "warnings": warnings});
    let lines =
        mismatches.iter().take(MOST_SHOWN).map(|it| format!("{name}:{}: {}\n", it.line, it.what));
    let word = if mismatches.is_empty() { "ok" } else { "FAILED" };
    let text = format!(
        "{}{word}: {} in, {checked} checked",
        lines.collect::<String>(),
        counted(sent as u64, "packet")
    );
    let wrong = Exit::Violation.because(format_args!(
        "{} of {checked} did not hold",
        counted(mismatches.len() as u64, "expectation")
    ));
    conclude(
        out.print(&json, show::message(&text)),
        if mismatches.is_empty() { Ok(()) } else { Err(wrong) },
    )
}

impl P4 {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        match self {
            P4::New { folder } => new(&folder, out),
            P4::Test { program, test: file } => test(&program, &file, out),
        }
    }
}
