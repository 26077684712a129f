//! `trace`.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use clap::Args;
use clap::builder::PossibleValuesParser;
use paxlab_switch::internal::Met;
use paxlab_wire::internal::{Instance, NodeId};
use serde_json::{Map, json};

use super::files::write_file;
use super::step::{Watching, watch_file};
use super::submit::{Sending, read_value};
use super::{Output, conclude};
use crate::backend::Backend;
use crate::backend::frame::Frame;
use crate::base::error::{Result, bad_input};
use crate::base::message::{CONTROL_TYPES, ROUTING_TYPES, SNAPSHOT_TYPES, all_types};
use crate::base::show;
use crate::observe::decode::{Decoded, micros};
use crate::observe::journey::{Journey, Stop};
use crate::observe::scene::Scene;
use crate::observe::tap::{Tap, hops};
use crate::observe::watch::{Limits, Sink, warn_of_drops};
use crate::ops::submit::{self, Response, check_size};
use crate::ops::{self, Reply};
use crate::real::client::RealLab;
use crate::record::events::Event;
use crate::scenario::step::{Rest, Watcher};
use crate::sim::Sim;
use crate::topology::Topology;

/// How long the votes beyond the quorum get, after the answer.
const LINGER: Duration = Duration::from_millis(100);
/// Retries fill pages. The text shows this many lines from the start, and from the end.
const LINES_EACH_END: usize = 40;
const LIVE_OPTIONS: [&str; 5] = ["nodes", "types", "control", "count", "duration"];

/// Submit a value and show its way hop by hop, or with no value follow the live traffic
#[derive(Clone, Debug, Args)]
#[command(
    mut_arg("via", |via| {
        let help = "The proposer to use [default: the first that is running]";
        via.requires("value").conflicts_with_all(LIVE_OPTIONS).help(help)
    }),
    mut_arg("timeout", |timeout| timeout.requires("value").conflicts_with_all(LIVE_OPTIONS)),
    after_help = "Examples:\n  paxlab trace hello\n  paxlab trace hello --tables\n  paxlab trace hello --sim fig2 --svg hello.svg\n  paxlab trace --node learner1 --type 2b --count 10\n  paxlab trace --control --duration 1s --json"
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
    /// Also write its way as a message diagram
    #[arg(long, value_name = "FILE", requires = "value", conflicts_with_all = LIVE_OPTIONS)]
    svg: Option<PathBuf>,
    /// Simulate this topology or scenario, in place of a running lab. A value follows its steps
    #[arg(long, value_name = "FILE", conflicts_with = "tables")]
    pub(super) sim: Option<PathBuf>,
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

impl<'a, 'out> Lines<'a, 'out> {
    fn new(
        trace: &'a Trace,
        topology: &'a Topology,
        zero: Duration,
        out: &'a mut Output<'out>,
    ) -> Lines<'a, 'out> {
        let name_width = topology.nodes.iter().map(|node| node.name.len()).max().unwrap_or(0);
        Lines { trace, topology, zero, name_width, out }
    }
}

/// What was seen of one request.
struct Traced<'a> {
    journey: Journey<'a>,
    answer: Result<Response>,
    /// The frames that a real tap missed.
    dropped: u64,
    programs: BTreeMap<NodeId, Vec<Met>>,
    /// The simulator's, meanwhile.
    events: Vec<Event>,
}

/// How long the votes beyond the quorum get on this lab's links.
fn linger(lab: &mut dyn Backend, timeout: Duration) -> Result<Duration> {
    let delays = lab.status()?.faults.into_iter().map(|link| link.fault.impairment);
    let slowest = delays
        .map(|link| link.delay.unwrap_or_default().0 + link.jitter.unwrap_or_default().0)
        .max();
    // A late vote crosses two links: the 2A's and its own.
    let late = (slowest.unwrap_or_default() * 2).max(lab.topology().params.round_trip);
    Ok(LINGER + late.min(timeout))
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
    let kinds = stops.iter().map(|stop| stop.kind.len()).fold(8, usize::max);
    let hidden = LINES_EACH_END..stops.len().saturating_sub(LINES_EACH_END);
    for (at, Stop { after_us, place, kind, detail, .. }) in stops.iter().enumerate() {
        if !hidden.contains(&at) {
            let time = show::count(*after_us as u64);
            writeln!(out.to, "{time:>9} µs  {place:width$}  {kind:kinds$} {detail}")?;
        } else if at == hidden.start {
            writeln!(out.to, "{:>9}     {} more; --json has them all", "…", hidden.len())?;
        }
    }
    Ok(out.to.flush()?)
}

impl Trace {
    /// Checks it as a step of a scenario in `folder`, and gives its simulated form.
    pub(super) fn step(self, topology: &Topology, folder: &Path) -> Result<Option<Watcher>> {
        self.validate(topology)?;
        let step = Trace { svg: self.svg.as_ref().map(|file| folder.join(file)), ..self };
        Ok((!step.tables).then(|| Watcher(Arc::new(move |sim| step.begin(sim)))))
    }

    fn validate(&self, topology: &Topology) -> Result {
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
        if let Some(file) = &self.sim {
            let when = self.value.as_ref().map_or(Watching::Throughout, |_| Watching::Afterwards);
            return watch_file(file, when, |sim| self.begin(sim), out);
        }
        let mut lab = RealLab::pick(lab)?;
        if let Some(value) = &self.value {
            return self.submit(&mut lab, value, out);
        }
        let mut tap = Tap::open(&lab, &hops(lab.topology(), &self.nodes)?)?;
        let mut lines = Lines::new(&self, lab.topology(), tap.opened, out);
        self.limits.watch(&mut tap, &lab.run.folder, &mut lines).map(drop)
    }

    fn begin(&self, sim: &mut Sim) -> Result<Rest> {
        let (this, topology) = (self.clone(), sim.topology().clone());
        let Some(value) = &self.value else {
            let (trace, hops) = (self.clone(), hops(&topology, &self.nodes)?);
            let gathered = self.limits.gather(sim, move |frame| {
                hops.contains(&frame.hop)
                    && Decoded::new(&topology, frame).is_some_and(|it| trace.shows(it.kind))
            });
            return Ok(Box::new(move |sim, out| {
                let frames = gathered(sim)?;
                let mut lines = Lines::new(&this, sim.topology(), Duration::ZERO, out);
                frames.iter().try_for_each(|frame| lines.take(frame).map(drop))?;
                lines.flush()
            }));
        };
        let (request, sending) = (read_value(value)?, self.sending());
        check_size(&topology, request.len())?;
        let (via, linger) = (sending.running(sim)?[0], linger(sim, sending.timeout)?);
        let (scene, earlier) = (Scene::live(sim)?, sim.events().len());
        let frames = sim.collect(move |frame| {
            Decoded::new(&topology, frame)
                .is_some_and(|it| it.is_election() || it.value().is_some() || it.reply().is_some())
        });
        let pending = sending.send_via(sim, via, request.clone());
        Ok(Box::new(move |sim, out| {
            let answer = pending.finish(sim);
            sim.sleep(linger);
            sim.unhalted()?;
            let mut journey = Journey::new(&scene.topology, via, &request);
            frames.take().into_iter().for_each(|frame| journey.offer(frame));
            let events = sim.events()[earlier..].to_vec();
            let traced = Traced { journey, answer, dropped: 0, programs: BTreeMap::new(), events };
            this.print(traced, &scene, out)
        }))
    }

    fn submit(&self, lab: &mut RealLab, value: &OsStr, out: &mut Output<'_>) -> Result {
        let (request, sending, scene) = (read_value(value)?, self.sending(), Scene::live(lab)?);
        let topology = &scene.topology;
        check_size(topology, request.len()).and(self.check_tables(topology))?;
        let (via, linger) = (sending.running(lab)?[0], linger(lab, sending.timeout)?);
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
        let (dropped, programs) =
            (tap.take_dropped(), trace_programs(lab, None).unwrap_or_default());
        self.print(Traced { journey, answer, dropped, programs, events: Vec::new() }, &scene, out)
    }

    /// `scene` is the lab as it was when the request was sent.
    fn print(&self, traced: Traced<'_>, scene: &Scene, out: &mut Output<'_>) -> Result {
        let Traced { journey, answer, dropped, programs, events } = traced;
        let decided = answer.as_ref().ok();
        let instance = decided.map(|response| Instance(response.instance));
        let stops = journey.stops(instance, &scene.states, programs);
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
        if let Some(file) = &self.svg {
            let mut diagram = journey.diagram(instance, scene);
            diagram.mark(events.iter());
            write_file(file, &diagram.svg_file())?;
        }
        conclude(printed, answer.map(drop))
    }
}
