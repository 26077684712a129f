//! Three etcd members on loopback, with puts over gRPC straight to the leader.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::grpc::Channel;
use crate::process::{Daemon, number, require, retry, run_json};
use crate::samples::{Samples, Table, summarize};
use crate::{Options, REQUEST_BYTES, Result, Subject};

/// Each member's port for clients. The next one is for its peers.
const PORTS: [u16; 3] = [23790, 23792, 23794];
pub(crate) const CONCURRENCIES: [usize; 4] = [1, 32, 256, 2048];
const KEY_BYTES: usize = 8;
const KEYS: usize = 1024;

fn url(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

/// A command that takes no settings, and so no other cluster or proxy, from the environment.
fn plain(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command
}

fn start(folder: &Path, port: u16) -> Result<Daemon> {
    let cluster = PORTS.map(|port| format!("member{port}={}", url(port + 1))).join(",");
    let mut etcd = plain("etcd");
    etcd.arg("--data-dir").arg(folder.join(port.to_string())).args([
        format!("--name=member{port}"),
        format!("--listen-client-urls={}", url(port)),
        format!("--advertise-client-urls={}", url(port)),
        format!("--listen-peer-urls={}", url(port + 1)),
        format!("--initial-advertise-peer-urls={}", url(port + 1)),
        format!("--initial-cluster={cluster}"),
    ]);
    // etcd 3.4 refuses to start on anything but x86-64 without this.
    if cfg!(target_arch = "aarch64") {
        etcd.env("ETCD_UNSUPPORTED_ARCH", "arm64");
    }
    Daemon::start(etcd.stdout(Stdio::null()).stderr(Stdio::null()))
}

/// The leader's port and the store's revision, once all members answer.
fn leader() -> Result<(u16, f64)> {
    let endpoints = format!("--endpoints={}", PORTS.map(url).join(","));
    let members = run_json(plain("etcdctl").args([&endpoints, "endpoint", "status", "-w=json"]))?;
    let mut members = members.as_array().into_iter().flatten();
    let leader = members
        .find(|member| member["Status"]["leader"] == member["Status"]["header"]["member_id"])
        .ok_or("no member leads")?;
    let port = PORTS.into_iter().find(|port| leader["Endpoint"] == url(*port));
    Ok((port.ok_or("an unknown member leads")?, number(leader, "/Status/header/revision")?))
}

/// A `PutRequest` whose key and value together have the size of a request.
fn put(serial: usize) -> Vec<u8> {
    let value_bytes = REQUEST_BYTES - KEY_BYTES;
    let (key, value) =
        (format!("{:0KEY_BYTES$}", serial % KEYS), format!("{serial:0value_bytes$}"));
    [&[0x0a, KEY_BYTES as u8], key.as_bytes(), &[0x12, value_bytes as u8], value.as_bytes()]
        .concat()
}

/// Each put's latency in microseconds, and the seconds that all took.
fn load(channel: &mut Channel, concurrency: usize, length: Duration) -> Result<(Vec<f64>, f64)> {
    let (started, mut micros) = (Instant::now(), Vec::new());
    loop {
        while channel.outstanding() < concurrency && started.elapsed() < length {
            channel.call(&put(micros.len() + channel.outstanding()));
        }
        if channel.outstanding() == 0 {
            return Ok((micros, started.elapsed().as_secs_f64()));
        }
        micros.push(channel.complete()?.as_secs_f64() * 1e6);
    }
}

pub(crate) fn measure(subject: Subject, options: &Options, samples: &mut Samples) -> Result {
    require("etcd", "etcd-server")?;
    require("etcdctl", "etcd-client")?;
    let (folder, name) = (subject.folder(options)?, subject.name());
    let mut members: Vec<Daemon> =
        PORTS.iter().map(|port| start(folder.path(), *port)).collect::<Result<_>>()?;
    let (port, first_revision) = retry(leader)?;
    let mut channel = Channel::open(port, "/etcdserverpb.KV/Put")?;
    // A warm-up, in which Go's heap and the connection's window grow.
    let mut puts = load(&mut channel, 256, options.length / 4)?.0.len();
    for concurrency in CONCURRENCIES {
        let (micros, seconds) = load(&mut channel, concurrency, options.length)?;
        puts += micros.len();
        let figures = summarize(micros, seconds).ok_or("no put was answered")?;
        match concurrency {
            1 => samples.add(Table::Single, &name, "", &figures),
            _ => samples.add(Table::Concurrency, &name, &concurrency.to_string(), &figures),
        }
    }
    let stored = leader()?.1 - first_revision;
    if stored != puts as f64 {
        return Err(format!("{puts} puts were answered, but {stored} were stored").into());
    }
    members.iter_mut().try_for_each(Daemon::expect_alive)
}
