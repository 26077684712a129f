//! `validate`: the real loader, without the lab.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use serde_json::{Value, json};

use super::Output;
use super::step::reading;
use crate::base::error::Result;
use crate::base::show::{self, counted};
use crate::scenario::Scenario;
use crate::topology::Target;
use crate::topology::source::Source;

/// Check a topology or scenario without starting it, and list the programs that it would run
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  paxlab validate my-topology.yaml")]
pub(crate) struct Validate {
    /// A topology or scenario file, or the name of a shipped topology
    file: PathBuf,
}

impl Validate {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let source = Source::find(&self.file, Path::new(""))?;
        let document = source.document()?;
        let is_scenario = document.has_key("steps") || document.has_key("topology");
        let scenario = is_scenario
            .then(|| Scenario::read(&document, &source.origin, reading(false)))
            .transpose()?;
        let topology = scenario
            .as_ref()
            .map_or_else(|| source.load(), |scenario| Ok(scenario.topology.clone()))?;
        let (members, params) = (&topology.members, &topology.params);
        let (nodes, links) = (topology.nodes.len() as u64, topology.links.len() as u64);
        let mut text = format!(
            "{} is valid: {}, {}, a quorum of {} of {}",
            topology.name,
            counted(nodes, "node"),
            counted(links, "link"),
            members.quorum(),
            counted(members.acceptors.into(), "acceptor"),
        );
        let millis = |span: Duration| span.as_micros() as f64 / 1e3;
        if !params.round_trip.is_zero() {
            text += &format!(
                "; round trips of up to {:.0}ms, an election_timeout of {}",
                millis(params.round_trip).ceil(),
                show::duration(params.election_timeout)
            );
        }
        show::warn(&topology.warnings);
        let steps: Option<Vec<&str>> = scenario
            .as_ref()
            .map(|scenario| scenario.steps.iter().map(|step| step.entry.line.as_str()).collect());
        text.extend(
            steps
                .iter()
                .map(|steps| format!("; a scenario of {}", counted(steps.len() as u64, "step"))),
        );
        let mut programs: Vec<Value> = Vec::new();
        for (node, program) in
            topology.in_file_order().filter_map(|node| Some((&node.name, node.program.as_ref()?)))
        {
            for (key, words) in [
                ("command", Some(&program.command)),
                ("ready", program.ready.as_ref()),
                ("setup", program.setup.as_ref()),
            ] {
                let Some(words) = words else { continue };
                let line = shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default();
                text += &format!("\n{node} runs this {key}: {}", show::value(line.as_bytes()));
                programs.push(json!({"node": node, "key": key, "command": words}));
            }
        }
        let mut p4: Vec<Value> = Vec::new();
        for (node, it) in
            topology.in_file_order().filter_map(|node| Some((&node.name, node.p4.as_ref()?)))
        {
            let on = if it.target == Target::Bmv2 { " on simple_switch" } else { "" };
            text +=
                &format!("\n{node} runs the P4 program {}{on}", show::value(it.program.as_bytes()));
            p4.push(json!({"node": node, "program": it.program, "entries": it.entries, "target": it.target}));
        }
        for step in
            steps.iter().flatten().filter(|step| step.split_whitespace().any(|word| word == "exec"))
        {
            text += &format!("\na step runs: {}", show::value(step.as_bytes()));
        }
        let json = json!({
            "ok": true, "name": topology.name, "nodes": nodes, "links": links, "quorum": members.quorum(),
            "app": topology.app, "datapath": topology.datapath, "mtu": params.mtu, "header": params.layout,
            "window": params.window, "programs": programs, "p4": p4, "steps": steps, "warnings": topology.warnings,
            "round_trip_ms": millis(params.round_trip), "heartbeat_ms": millis(params.heartbeat),
            "election_timeout_ms": millis(params.election_timeout),
        });
        out.print(&json, text)
    }
}
