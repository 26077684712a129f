//! A command line as a step of a scenario.

use std::cell::RefCell;
use std::path::Path;

use clap::{CommandFactory, FromArgMatches};

use super::{Cli, Command, LabCommand, Output, conclude, records};
use crate::base::error::{Result, bad_input};
use crate::scenario::Scenario;
use crate::scenario::runner::simulate_after;
use crate::scenario::step::{Action, Parsed, Reading, Rest, Watcher};
use crate::sim::Sim;
use crate::topology::Topology;

fn arguments(words: &[String]) -> Result<Cli> {
    thread_local! {
        // Building the parser takes longer than simulating a step.
        static PARSER: RefCell<clap::Command> = RefCell::new(Cli::command().no_binary_name(true).mut_arg("lab", |lab| lab.env(None)));
    }
    let matches = PARSER.with_borrow_mut(|parser| parser.try_get_matches_from_mut(words));
    matches.and_then(|matches| Cli::from_arg_matches(&matches)).map_err(|error| {
        let text = error.to_string();
        let cause = text
            .split("\nUsage:")
            .next()
            .unwrap_or_default()
            .split("\nFor more information")
            .next()
            .unwrap_or_default();
        bad_input(
            cause.trim_start_matches("error: ").split_whitespace().collect::<Vec<_>>().join(" "),
        )
    })
}

fn parse(words: &[String], topology: &Topology, folder: &Path) -> Result<Parsed> {
    let Cli { lab, json, command } = arguments(words)?;
    let watch = |simulated: Result<Option<Watcher>>| {
        Ok(simulated.map(|simulated| Action::Process { words: words.into(), json, simulated }))
    };
    let process = |valid: Result| watch(valid.map(|()| None));
    match command {
        Command::Lab(LabCommand::Check(records::Check { run_dir: Some(_) }))
        | Command::Graph(_)
        | Command::Report(_)
            if lab.is_none() =>
        {
            process(Ok(()))
        }
        Command::Exec(exec) if lab.is_none() => process(exec.validate(topology)),
        Command::Trace(trace) if lab.is_none() && trace.sim.is_none() => {
            watch(trace.step(topology, folder))
        }
        Command::Capture(capture) if lab.is_none() && capture.sim.is_none() => {
            watch(capture.step(topology, folder))
        }
        Command::Lab(command) if lab.is_none() => Ok(operation(command, json, folder)),
        _ => Err(bad_input(
            "a step acts on the scenario's own lab, which `run` starts and stops; remove this one",
        )),
    }
}

fn operation(mut command: LabCommand, json: bool, folder: &Path) -> Parsed {
    match &mut command {
        LabCommand::Submit(submit) => submit.rebase(folder)?,
        LabCommand::Log(records::Log { follow: true, .. }) => {
            return Err(bad_input("--follow would never end, since the lab waits for its steps"));
        }
        _ => {}
    }
    Ok(Action::Op { op: command.op()?, json })
}

pub(crate) fn reading(simulated: bool) -> Reading {
    Reading { parser: parse, simulated }
}

/// When a command's `--sim` watches the scenario that it names.
pub(super) enum Watching {
    Throughout,
    Afterwards,
}

/// Simulates a scenario or topology for `trace` or `capture`.
pub(super) fn watch_file(
    file: &Path,
    when: Watching,
    begin: impl Fn(&mut Sim) -> Result<Rest>,
    out: &mut Output<'_>,
) -> Result {
    let (scenario, mut begun) = (Scenario::or_topology(file, reading(true))?, None);
    let (outcome, sim) = simulate_after(&scenario, &mut |_, _| (), |sim| {
        begun = matches!(when, Watching::Throughout).then(|| begin(sim));
    });
    let watched =
        sim.map_or(Ok(()), |mut sim| begun.unwrap_or_else(|| begin(&mut sim))?(&mut sim, out));
    conclude(watched, outcome.error.map_or(Ok(()), Err))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::source::Source;

    #[test]
    fn an_operation_spells_the_line_that_gives_it() {
        let topology = Source::shipped("kv").unwrap().load().unwrap();
        let op = |line: &str| match parse(&shlex::split(line).unwrap(), &topology, Path::new("/")) {
            Ok(Ok(Action::Op { op, .. })) => op,
            other => panic!("{line}: {other:?}"),
        };
        for line in [
            "submit 'two words' --via p --timeout 1s500ms",
            "submit -- --odd",
            "submit ''",
            "submit --lines values.txt",
            "kv cas -- k -x \"it's\"",
            "kv put k v",
            "kv get k",
            "load --count 5 --concurrency 2 --size 9 --workload values --no-pack --strict",
            "load --duration 2s --rate 0.5 --best-effort",
            "wait --leader c --timeout 1ms",
            "kill a b",
            "pause a",
            "power-cut a b",
            "recover --if-needed",
            "resume a",
            "restart a --wipe",
            "restart a --wipe --if-survivable",
            "link a b down --one-way",
            "link a b up",
            "link a b --loss 0.5% --delay 1ms --jitter 0 --duplicate 2% --reorder 3%",
            "link leader all down --carrier",
            "link a b --loss 5% --burst 4 --drop 2b --count 3",
            "registers a --instance 2",
            "partition a,b c",
            "heal",
            "heal --keep-declared",
            "status",
            "log l",
            "history",
            "check",
        ] {
            assert_eq!(op(&op(line).to_string()), op(line), "{}", op(line));
        }
    }
}
