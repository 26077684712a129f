//! `trace`.

use std::ffi::{OsStr, OsString};
use std::thread;
use std::time::{Duration, Instant};

use clap::Args;
use clap::builder::PossibleValuesParser;
use paxlab_wire::internal::Instance;
use serde_json::{Map, json};

use super::submit::{Sending, read_value};
use super::{Output, conclude};
use crate::backend::Backend;
use crate::base::error::{Result, bad_input};
use crate::base::message::{CONTROL_TYPES, ROUTING_TYPES, SNAPSHOT_TYPES, all_types};
use crate::base::show;
use crate::observe::decode::{Decoded, micros};
use crate::observe::journey::{Journey, Stop};
use crate::observe::tap::{Frame, Tap, hops};
use crate::observe::watch::{Limits, Sink, warn_of_drops};
use crate::ops::submit::{self, check_size};
use crate::ops::{self, Reply};
use crate::real::client::RealLab;
use crate::topology::Topology;

/// How long the votes beyond the quorum get, after the answer.
const LINGER: Duration = Duration::from_millis(100);
/// Retries fill pages. The text shows this many lines from the start, and from the end.
const LINES_EACH_END: usize = 40;
const LIVE_OPTIONS: [&str; 5] = ["nodes", "types", "control", "count", "duration"];

/// Submit a value and show its way hop by hop, or with no value follow the live traffic
#[derive(Debug, Args)]
#[command(
    mut_arg("via", |via| {
        let help = "The proposer to use [default: the first that is running]";
        via.requires("value").conflicts_with_all(LIVE_OPTIONS).help(help)
    }),
    mut_arg("timeout", |timeout| timeout.requires("value").conflicts_with_all(LIVE_OPTIONS)),
    after_help = "Examples:\n  paxlab trace hello\n  paxlab trace hello --tables\n  paxlab trace --node learner1 --type 2b --count 10\n  paxlab trace --control --duration 1s --json"
)]
pub(crate) struct Trace {
    /// The value; - reads it from standard input
    #[arg(allow_negative_numbers = true, conflicts_with_all = LIVE_OPTIONS)]
    value: Option<OsString>,
    #[command(flatten)]
    sending: Sending,
    /// Also show the tables and actions that each frame meets in a P4 program
    #[arg(long, requires = "value", conflicts_with_all = LIVE_OPTIONS)]
    tables: bool,
    /// Follow only the links of these nodes
    #[arg(long = "node", value_name = "NODE", value_delimiter = ',')]
    nodes: Vec<String>,
    /// Show only these types of message
    #[arg(
        long = "type",
        value_name = "TYPE",
        value_delimiter = ',',
        ignore_case = true,
        value_parser = PossibleValuesParser::new(all_types())
    )]
    types: Vec<String>,
    /// Also show heartbeats, elections and the other control messages, but not routing
    #[arg(long)]
    control: bool,
    #[command(flatten)]
    limits: Limits,
}

/// Prints live traffic.
struct Lines<'a, 'out> {
    trace: &'a Trace,
    topology: &'a Topology,
    zero: Duration,
    name_width: usize,
    out: &'a mut Output<'out>,
}

impl Sink for Lines<'_, '_> {
    fn take(&mut self, frame: &Frame) -> Result<bool> {
        let decoded = Decoded::new(self.topology, frame);
        let Some(decoded) = decoded.filter(|decoded| self.trace.shows(decoded.kind)) else {
            return Ok(false);
        };
        if self.out.json {
            show::json(self.out.to, &decoded.json(self.zero))?;
            return Ok(true);
        }
        let [from, to] = frame.hop.map(|node| self.topology.name_of(node));
        let (seconds, width) = (micros(frame.at, self.zero) / 1e6, self.name_width);
        let (kind, detail) = (decoded.kind, decoded.detail(0));
        let line = format!("{seconds:11.6}  {from:width$} -> {to:width$}  {kind:9} {detail}");
        writeln!(self.out.to, "{}", line.trim_end())?;
        Ok(true)
    }

    fn flush(&mut self) -> Result {
        Ok(self.out.to.flush()?)
    }

    fn uses_stdout(&self) -> bool {
        true
    }
}

fn print_stops(out: &mut Output<'_>, stops: &[Stop]) -> Result {
    let width = stops.iter().map(|stop| stop.place.len()).max().unwrap_or(0);
    let hidden = LINES_EACH_END..stops.len().saturating_sub(LINES_EACH_END);
    for (at, Stop { after_us, place, kind, detail, .. }) in stops.iter().enumerate() {
        if !hidden.contains(&at) {
            let time = show::count(*after_us as u64);
            writeln!(out.to, "{time:>9} µs  {place:width$}  {kind:8} {detail}")?;
        } else if at == hidden.start {
            writeln!(out.to, "{:>9}     {} more; --json has them all", "…", hidden.len())?;
        }
    }
    Ok(out.to.flush()?)
}

impl Trace {
    /// For a scenario's step.
    pub(super) fn validate(&self, topology: &Topology) -> Result {
        match &self.value {
            None => hops(topology, &self.nodes).and(self.limits.validate_step()),
            Some(value) if value == "-" => {
                Err(bad_input("a step has no standard input; give the value"))
            }
            Some(value) => {
                self.check_tables(topology)?;
                self.sending().candidates(topology).and(check_size(topology, value.len()))
            }
        }
    }

    fn check_tables(&self, topology: &Topology) -> Result {
        if self.tables && !topology.nodes.iter().any(|node| node.p4.is_some() && !node.is_on_bmv2())
        {
            return Err(bad_input(
                "--tables needs a switch with a `program` on the embedded target",
            ));
        }
        Ok(())
    }

    fn sending(&self) -> submit::Sending {
        self.sending.clone().into()
    }

    fn shows(&self, kind: &str) -> bool {
        let is_control = CONTROL_TYPES.contains(&kind) || SNAPSHOT_TYPES.contains(&kind);
        self.types.iter().any(|wanted| wanted.eq_ignore_ascii_case(kind))
            || if is_control {
                self.control
            } else {
                self.types.is_empty() && !ROUTING_TYPES.contains(&kind)
            }
    }

    pub(super) fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        let mut lab = RealLab::pick(lab)?;
        if let Some(value) = &self.value {
            return self.submit(&mut lab, value, out);
        }
        let topology = lab.topology();
        let mut tap = Tap::open(&lab, &hops(topology, &self.nodes)?)?;
        let name_width = topology.nodes.iter().map(|node| node.name.len()).max().unwrap_or(0);
        let mut lines = Lines { trace: &self, topology, zero: tap.opened, name_width, out };
        self.limits.watch(&mut tap, &lab.run.folder, &mut lines).map(drop)
    }

    fn submit(&self, lab: &mut RealLab, value: &OsStr, out: &mut Output<'_>) -> Result {
        let topology = &lab.topology().clone();
        let (request, sending) = (read_value(value)?, self.sending());
        check_size(topology, request.len()).and(self.check_tables(topology))?;
        let (via, states) = (sending.running(lab)?[0], lab.states()?);
        let delays = lab.status()?.faults.into_iter().map(|link| link.fault.impairment);
        let slowest = delays
            .map(|link| link.delay.unwrap_or_default().0 + link.jitter.unwrap_or_default().0)
            .max();
        // A late vote crosses two links: the 2A's and its own.
        let linger = LINGER
            + (slowest.unwrap_or_default() * 2)
                .max(topology.params.round_trip)
                .min(sending.timeout);
        let mut tap = Tap::open(lab, &hops(topology, &[])?)?;
        let mut journey = Journey::new(topology, via, &request);
        let trace_programs = |lab: &RealLab, bytes| self.tables.then(|| lab.trace_programs(bytes));
        trace_programs(lab, Some(&request));
        // The sockets must be read meanwhile, or other traffic would overflow them.
        let answer = thread::scope(|scope| -> Result<_> {
            let waiting = scope.spawn(|| sending.send_via(lab, via, request.clone()).finish(lab));
            let mut answered = None;
            while answered.is_none_or(|at: Instant| at.elapsed() < linger) {
                tap.read()?.into_iter().for_each(|frame| journey.offer(frame));
                answered = answered.or(waiting.is_finished().then(Instant::now));
            }
            Ok(waiting.join().expect("a panic ends the process"))
        })?;
        tap.rest()?.into_iter().for_each(|frame| journey.offer(frame));
        let (decided, dropped) = (answer.as_ref().ok(), tap.take_dropped());
        let instance = decided.map(|response| Instance(response.instance));
        let stops = journey.stops(instance, &states, trace_programs(lab, None).unwrap_or_default());
        let printed = if out.json {
            let mut json = Map::from_iter([("instance".into(), json!(instance))]);
            decided.inspect(|response| show::put_bytes(&mut json, "response", &response.value));
            json.insert("dropped".into(), dropped.into());
            json.insert("hops".into(), stops.into_iter().map(|stop| stop.json).collect());
            out.print(&json, "")
        } else {
            print_stops(out, &stops).and_then(|()| match decided {
                Some(response) => ops::Sink::take(out, Reply::Response(response)),
                None => Ok(()),
            })
        };
        warn_of_drops(dropped);
        conclude(printed, answer.map(drop))
    }
}
