//! One Redis server with no replica and no disk, under its own benchmark's pipelined SETs.

use std::process::{Command, Stdio};

use crate::process::{Daemon, await_port, require, run};
use crate::samples::{MEAN, PER_SECOND, Samples, Table};
use crate::sandbox::scratch;
use crate::{Options, REQUEST_BYTES, Result};

const PORT: u16 = 6390;
/// Connections, the requests in the pipeline of each, and about how many requests take a second.
const SETTINGS: [(u32, u32, f64); 4] = [(1, 1, 4e4), (4, 16, 5e5), (4, 256, 1e6), (16, 1024, 1e6)];
/// As many as `paxlab load` uses.
const KEYS: u32 = 16;

pub(crate) fn measure(options: &Options, samples: &mut Samples) -> Result {
    require("redis-server", "redis-server")?;
    require("redis-benchmark", "redis-tools")?;
    let (folder, mut server) = (scratch()?, Command::new("redis-server"));
    server.args(["--bind", "127.0.0.1", "--port", &PORT.to_string(), "--save", ""]);
    let mut server = Daemon::start(server.current_dir(folder.path()).stdout(Stdio::null()))?;
    await_port("tcp", PORT)?;
    for (connections, pipeline, rate) in SETTINGS {
        let requests = (rate * options.length.as_secs_f64()).ceil();
        let words = format!(
            "-h 127.0.0.1 -p {PORT} --csv -t set -d {REQUEST_BYTES} -r {KEYS} -c {connections} -P {pipeline} -n {requests}"
        );
        let table = run(Command::new("redis-benchmark").args(words.split(' ')))?;
        let row = table.lines().find_map(|line| line.strip_prefix("\"SET\","));
        let mut cells =
            row.unwrap_or_default().split(',').map(|it| it.trim_matches('"').parse::<f64>());
        let (Some(Ok(per_second)), Some(Ok(millis))) = (cells.next(), cells.next()) else {
            return Err(format!("no figures in:\n{table}").into());
        };
        match connections * pipeline {
            // Its own mean is in whole microseconds, and leaves out the client's share.
            1 => samples.add(
                Table::Single,
                "redis",
                "",
                &[(PER_SECOND, per_second), (MEAN, 1e6 / per_second)],
            ),
            outstanding => {
                let figures = [(PER_SECOND, per_second), (MEAN, millis * 1e3)];
                samples.add(Table::Concurrency, "redis", &outstanding.to_string(), &figures)
            }
        }
    }
    server.expect_alive()
}
