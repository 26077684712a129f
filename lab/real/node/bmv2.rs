//! A node whose pipeline is `simple_switch`. This process starts it, loads it, and is its CPU.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{env, thread};

use nix::net::if_::if_nametoindex;
use paxlab_nic::internal::during;
use paxlab_switch::internal::{AGENT_HEADER_LEN, Contents, Image, run_beside};
use paxlab_wire::internal::{Config, ETHERNET_LEN, Instance, ProgramConfig};

use crate::base::error::{Error, Exit, Result, bad_input};
use crate::real::sys::namespace::Netns;
use crate::real::sys::netlink::{End, Netlink, configure};
use crate::real::sys::process::tie_to_us;
use crate::real::sys::wait_for;

const SWITCH: &str = "simple_switch";
const CLI: &str = "simple_switch_CLI";
const THRIFT_PORT: u16 = 9090;
/// The two ends of the CPU's link.
const PIPELINE_END: &str = "pipeline";
const AGENT_END: &str = "agent";
const START_LIMIT: Duration = Duration::from_secs(60);
/// Its own 64 frames are fewer than the proposers send at once.
const QUEUE_DEPTH: &str = "set_queue_depth 4096";

pub(crate) fn check_installed() -> Result {
    let folders = Vec::from_iter(env::split_paths(&env::var_os("PATH").unwrap_or_default()));
    match [SWITCH, CLI].into_iter().find(|name| !folders.iter().any(|it| it.join(name).is_file())) {
        None => Ok(()),
        Some(name) => Err(Exit::Machine.because(format_args!(
            "target: bmv2 needs {name} on PATH; install it as https://github.com/p4lang/behavioral-model says, or use target: embedded"
        ))),
    }
}

/// Runs commands on the switch of this network namespace, and returns what they print.
fn cli(commands: &str) -> io::Result<String> {
    // It repeats the last command for an empty line, and knows no comments.
    let lines = commands.lines().map(|line| line.split('#').next().unwrap_or("").trim());
    let input: String =
        lines.filter(|line| !line.is_empty()).flat_map(|line| [line, "\n"]).collect();
    let mut child = Command::new(CLI)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    let stdin = child.stdin.take();
    let output = thread::scope(|scope| {
        scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(input.as_bytes())));
        child.wait_with_output()
    })?;
    let [printed, errors] =
        [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    if !output.status.success() {
        return Err(io::Error::other(format!(
            "{CLI} failed: {}",
            errors.lines().last().or(printed.lines().last()).unwrap_or("")
        )));
    }
    // It exits 0 after a bad command. Each prompt starts the answer to one.
    let is_complaint =
        |line: &&str| ["Error", "Invalid", "*** "].iter().any(|start| line.starts_with(start));
    let mut answers = input.lines().zip(printed.split("RuntimeCmd: ").skip(1));
    match answers.find_map(|(command, answer)| Some((command, answer.lines().find(is_complaint)?)))
    {
        Some((command, complaint)) => {
            Err(io::Error::other(format!("{CLI} refuses `{command}`: {complaint}")))
        }
        None => Ok(printed),
    }
}

/// An earlier start may have left the link.
fn add_cpu_link(mtu: usize) -> io::Result<()> {
    let namespace = &Netns::current()?;
    let end = |name: &str, index: u32| End {
        namespace,
        name: name.into(),
        index,
        mac: [2, 0, 0, 0, 0, name.len() as u8],
    };
    configure(async {
        let netlink = Netlink::open(namespace)?;
        if if_nametoindex(AGENT_END).is_err() {
            netlink
                .add_veth(
                    &[end(PIPELINE_END, 0), end(AGENT_END, 0)],
                    mtu + ETHERNET_LEN + AGENT_HEADER_LEN,
                )
                .await?;
        }
        let ends = [
            end(PIPELINE_END, if_nametoindex(PIPELINE_END)?),
            end(AGENT_END, if_nametoindex(AGENT_END)?),
        ];
        for end in &ends {
            netlink.bring_up(end).await?;
        }
        netlink.await_carrier(ends[0].index).await?;
        netlink.await_carrier(ends[1].index).await
    })
}

fn start(config: &Config, files: &ProgramConfig, has_agent: bool) -> io::Result<Child> {
    let mut command = Command::new(SWITCH);
    let ports = (1..).zip(config.ports.iter().map(|port| &port.interface[..]));
    for (port, interface) in ports.chain(has_agent.then_some((0, PIPELINE_END))) {
        command.args(["-i", &format!("{port}@{interface}")]);
    }
    // Its default is a file that all labs would share. A build without nanomsg has no such option.
    let help = Command::new(SWITCH).arg("--help").output()?.stdout;
    if String::from_utf8_lossy(&help).contains("--notifications-addr") {
        command.args(["--notifications-addr", "inproc://notifications"]);
    }
    let mut child = tie_to_us(command.args(["--log-level", "off"]).arg(&files.json)).spawn()?;
    let listens = wait_for(START_LIMIT, || match child.try_wait() {
        Ok(None) => TcpStream::connect((Ipv4Addr::LOCALHOST, THRIFT_PORT)).ok().map(|_| true),
        _ => Some(false),
    });
    (listens == Some(true))
        .then_some(child)
        .ok_or(io::Error::other("it ended, or opened no Thrift port"))
}

/// Runs until the switch or its CPU fails.
pub(super) fn run(config: &Config, files: &ProgramConfig) -> Result {
    check_installed()?;
    let image = Image::read(files).map_err(bad_input)?;
    if image.has_agent() {
        add_cpu_link(config.params.mtu).map_err(during("make the CPU's link"))?;
    }
    let mut switch =
        start(config, files, image.has_agent()).map_err(during(format!("start {SWITCH}")))?;
    cli(&format!("{QUEUE_DEPTH}\n{}{}", image.own_entries(config), image.entries))
        .map_err(during("load the entries"))?;
    let (failures, failure) = mpsc::channel::<Error>();
    let (ended, config) = (failures.clone(), config.clone());
    thread::spawn(move || {
        let how = switch.wait().map_or_else(|error| error.to_string(), |status| status.to_string());
        ended.send(Exit::Violation.because(format_args!("{SWITCH} ended ({how})")))
    });
    thread::spawn(move || {
        let Err(error) = run_beside(&config, image.has_agent().then_some(AGENT_END));
        failures.send(error.into())
    });
    failure.recv().map_or(Ok(()), Err)
}

/// Reads the registers of the switch in this network namespace. Thrift carries 64 bits of a cell.
pub(crate) fn inspect(config: &Config, only: Option<Instance>) -> io::Result<Contents> {
    let image = Image::read(config.program().ok_or(io::ErrorKind::NotFound)?)?;
    let narrow = image.program.registers.iter().filter(|array| array.bits <= 64);
    let printed =
        cli(&narrow.map(|array| format!("register_read {}\n", array.name)).collect::<String>())?;
    let read = |line: &'_ str| {
        let (name, cells) = line.trim_start_matches("RuntimeCmd: ").split_once("= ")?;
        let cells =
            cells.split(", ").map(|cell| cell.trim().parse::<i64>().ok().map(|it| it as u64));
        Some((name.to_owned(), cells.collect::<Option<Vec<u64>>>()?))
    };
    let arrays: BTreeMap<String, Vec<u64>> = printed.lines().filter_map(read).collect();
    Ok(image.contents_by(config, &|array, at| Some(vec![*arrays.get(&array.name)?.get(at)?]), only))
}
