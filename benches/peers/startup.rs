//! `paxlab up` and `down`, and Mininet's start and stop of the same graphs.

use std::process::Command;

use serde_json::{Value, json};

use crate::lab::{Lab, PAXLAB};
use crate::process::{number, require, run, run_json};
use crate::samples::{Samples, Table};
use crate::sandbox::{is_rootless, scratch};
use crate::{Missing, Result};

pub(crate) const GRAPHS: [&str; 2] = ["fig2", "50 nodes"];
pub(crate) const START: &str = "start ms";
pub(crate) const BOTH: &str = "both ms";
const FIFTY_NODES: [&str; 4] =
    ["--proposers=40", "--coordinators=1", "--acceptors=5", "--learners=4"];
/// Debian installs Mininet for its own Python, which may not be the first on the path.
const PYTHONS: [&str; 2] = ["/usr/bin/python3", "python3"];

fn up(graph: &str) -> Result<Lab> {
    if graph == "fig2" {
        return Lab::up(&[graph]);
    }
    let folder = scratch()?;
    let file = folder.path().join("fifty.yaml");
    run(Command::new(PAXLAB).arg("init").arg(&file).args(FIFTY_NODES))?;
    Lab::up(&[&file.to_string_lossy()])
}

fn figures(start: f64, stop: f64) -> [(&'static str, f64); 3] {
    [(START, start * 1e3), ("stop ms", stop * 1e3), (BOTH, (start + stop) * 1e3)]
}

pub(crate) fn measure_paxlab(samples: &mut Samples) -> Result {
    for graph in GRAPHS {
        let mut lab = up(graph)?;
        let figures = figures(lab.start_time.as_secs_f64(), lab.down()?.as_secs_f64());
        samples.add(Table::Startup, "paxlab", graph, &figures);
    }
    Ok(())
}

/// The graph as a running lab reports it, so that the two cannot drift apart.
fn describe(graph: &str) -> Result<Value> {
    let (mut switches, mut hosts, mut links) = (Vec::new(), Vec::new(), Vec::new());
    let nodes = up(graph)?.nodes()?;
    for node in &nodes {
        if node.device == "switch" { &mut switches } else { &mut hosts }.push(&node.name);
        let peers = node.interfaces.iter().map(|interface| &interface.peer);
        links.extend(peers.filter(|peer| **peer > node.name).map(|peer| [&node.name, peer]));
    }
    Ok(json!({"switches": switches, "hosts": hosts, "links": links}))
}

pub(crate) fn measure_mininet(samples: &mut Samples) -> Result {
    if is_rootless() {
        return Err(Missing("Mininet needs root".into()).into());
    }
    let python = PYTHONS
        .into_iter()
        .find(|python| run(Command::new(python).args(["-IB", "-c", "import mininet"])).is_ok())
        .ok_or(Missing("Mininet is not installed; Debian has it in mininet".into()))?;
    require("brctl", "bridge-utils")?;
    require("ifconfig", "net-tools")?;
    for graph in GRAPHS {
        // A PID namespace too, so that none of its shells lives on into the next measurement.
        let mut mininet = Command::new("unshare");
        mininet.args(["--net", "--pid", "--fork", "--mount-proc", python, "-IB", "-c"]);
        mininet.args([include_str!("time_mininet.py"), &describe(graph)?.to_string()]);
        // Its shells would write their history into the caller's home.
        let home = scratch()?;
        let times = run_json(mininet.env("HOME", home.path()))?;
        let figures = figures(number(&times, "/start")?, number(&times, "/stop")?);
        samples.add(Table::Startup, "mininet", graph, &figures);
    }
    Ok(())
}
