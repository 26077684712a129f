//! The controller: PID 1 of a lab. It builds the network, starts the nodes and applies faults,
//! and never takes part in the protocol. When it ends, the kernel removes everything.

mod files;
mod ip;
mod keeping;
mod links;
mod losses;
mod network;
mod nodes;
mod output;
mod program;
pub(crate) mod serve;
mod shaper;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::time::Duration;

use nix::sys::signal::Signal;
use paxlab_nic::internal::{Ask, during, now};
use paxlab_switch::internal::reserve_registers;
use paxlab_wire::internal::{Config, NodeId, Status};

use crate::backend::status::{LabStatus, Seen};
use crate::base::error::{Error, Exit, Result};
use crate::fault::{Fault, LinkFaults, NodeFault, State, Wipe};
use crate::real::sys::{needing, wait_for};
use crate::record::events::{Event, Journal, Kind};
use crate::record::file::{Loss, last_instance};
use crate::record::run::Run;
use crate::topology::Topology;
use crate::topology::plan;
use files::Names;
use links::Links;
use network::Network;
use nodes::Process;

const SHAPING: &str = "sch_ingress, cls_u32 and act_mirred";
const ELECTION_LIMIT: Duration = Duration::from_secs(10);

struct Controller {
    run: Run,
    topology: Topology,
    journal: Journal,
    network: Network,
    links: Links,
    names: Names,
    check: keeping::Note,
    /// By id.
    processes: Vec<Process>,
    /// Each node's latest crash.
    crashes: BTreeMap<NodeId, Error>,
    /// The `/proc` of whoever started the lab.
    outer_proc: File,
}

impl Controller {
    /// Returns once the lab can decide.
    fn start_lab(run: Run, remedy: &str) -> Result<Controller> {
        let topology = run.topology()?;
        let outer_proc = File::open("/proc").map_err(during("open /proc"))?;
        let mut journal = Journal::create(&run).map_err(during("create events.jsonl"))?;
        journal
            .write(&Event::new(now(), Kind::Start, "start"))
            .map_err(during("write events.jsonl"))?;
        let live = run.folder.join("live");
        let names = files::mount(&topology, &live, remedy)?;
        let place = |mut config: Config| {
            config.place_in(&run.folder);
            // A BPF file system allows no dot in a name.
            let registers = live
                .join(if config.kernel { "bpf" } else { "registers" })
                .join(config.id.to_string());
            Process::new(Config {
                registers,
                records: run.records_folder(),
                sockets: run.sockets(),
                ..config
            })
        };
        let processes = plan::configs(&topology).into_iter().map(place).collect();
        let network = Network::build(&topology, remedy)?;
        let (links, crashes) = (Links::default(), BTreeMap::new());
        let check = keeping::start(&run, &topology).map_err(during("start the check"))?;
        let mut this = Controller {
            check,
            run,
            topology,
            journal,
            network,
            links,
            names,
            processes,
            crashes,
            outer_proc,
        };
        let action = || needing("give links their latency, bandwidth and impairments", SHAPING);
        this.set_links(|_, _| ()).map_err(action())?;
        this.start_nodes()?;
        // After the election, which a lossy link could only slow down.
        this.set_links(|faults, topology| *faults = LinkFaults::initial(topology))
            .map_err(action())?;
        this.record(&Event::new(now(), Kind::Up, "up"))?;
        Ok(this)
    }

    /// The preferred coordinator starts once the acceptors listen, and before its rivals.
    fn start_nodes(&mut self) -> Result {
        let coordinators = self.topology.members.coordinators.clone();
        let others = self.topology.nodes.iter().filter(|node| !coordinators.contains(&node.id));
        let others: Vec<NodeId> = others.map(|node| node.id).collect();
        for group in [&others[..], &coordinators[..1], &coordinators[1..]] {
            group.iter().try_for_each(|id| self.start(*id))?;
            group.iter().try_for_each(|id| self.await_ready(*id))?;
        }
        if !self.topology.params.control
            || !coordinators.iter().all(|id| self.topology.node(*id).answers())
        {
            return Ok(());
        }
        let elected = wait_for(ELECTION_LIMIT + self.topology.params.round_trip * 4, || {
            self.reap(None);
            let leads = coordinators.iter().any(|id| {
                self.ask(*id, &Ask::Status) && self.processes[id.index()].status.leading.is_some()
            });
            self.crashes.values().next().cloned().map(Err).or(leads.then_some(Ok(())))
        });
        elected.unwrap_or_else(|| {
            let why = "no coordinator was granted a term; acceptors that run other programs grant none, and need paxos.control: false";
            Err(Exit::NoDecision.because(why))
        })
    }

    fn record(&mut self, event: &Event) -> Result {
        Ok(self.journal.write(event).map_err(during("write events.jsonl"))?)
    }

    /// Records that a node's log or history `file` must be there from now on.
    fn expect_record(&mut self, node: NodeId, file: &str) -> Result {
        let node = Some(self.topology.name_of(node).into());
        self.record(&Event { node, ..Event::new(now(), Kind::Record, file) })
    }

    fn status(&mut self) -> LabStatus {
        for id in self.topology.listed.clone() {
            if self.processes[id.index()].state == State::Running {
                self.ask(id, &Ask::Status);
            }
        }
        self.reap(None);
        let seen: Vec<Seen> = self
            .processes
            .iter()
            .map(|process| {
                let note = process.status.note.clone().or_else(|| self.leak(process.config.id));
                (process.state, process.outer_pid, Status { note, ..process.status.clone() })
            })
            .collect();
        let shaper_overruns = self.links.shaper.overruns();
        LabStatus {
            shaper_overruns,
            check: self.check.lock().ok().and_then(|note| note.clone()),
            run_dir: Some(self.run.folder.clone()),
            ..LabStatus::new(&self.topology, &self.links.shaper.state().faults, &seen)
        }
    }

    /// Makes `change` to the faults on links, or fails and leaves them as they were.
    fn set_links<T>(&mut self, change: impl Fn(&mut LinkFaults, &Topology) -> T) -> io::Result<T> {
        let Controller { links, network, topology, .. } = self;
        let mut wanted = links.shaper.state().faults.clone();
        change(&mut wanted, topology);
        // The shaper goes on counting meanwhile, so the change is made again to its own copy.
        let done = links
            .divert(network, topology, &wanted)
            .map(|()| change(&mut links.shaper.state().faults, topology));
        let settled = links.settle(network, topology);
        self.reroute();
        done.and_then(|done| settled.map(|()| done))
    }

    /// What a node's link faults cannot stop on this kernel, if anything.
    fn leak(&self, node: NodeId) -> Option<String> {
        self.links.unguarded.iter().any(|ends| ends[0] == node).then(|| {
            "a program there that sets PACKET_QDISC_BYPASS sends past its links' faults, since this kernel has no nftables egress hook (Linux 5.16)".into()
        })
    }

    /// Brings the routes of the nodes' IP stacks into line with the faults and the nodes' states.
    fn reroute(&mut self) {
        let stopped = |id: NodeId| {
            self.topology.node(id).forwards() && self.processes[id.index()].state != State::Running
        };
        let faults = self.links.shaper.state().faults.clone();
        let directions = self.topology.directions().map(|(ends, _)| ends);
        let down: Vec<[NodeId; 2]> =
            directions.filter(|ends| stopped(ends[0]) || faults.blocks(*ends)).collect();
        self.network.reroute(&self.topology, &down);
    }

    fn apply(&mut self, fault: &Fault) -> Result<String> {
        if let Fault::Recover { .. } = fault {
            return self.recover();
        }
        let Fault::Nodes(action, nodes) = fault else {
            let done = self.set_links(|faults, topology| faults.apply(topology, fault));
            let mut done = done.map_err(needing("apply the fault", SHAPING))?;
            for node in &self.topology.nodes {
                done.extend(self.leak(node.id).map(|leak| format!("\n{}: {leak}", node.name)));
            }
            let event = Event::new(now(), Kind::Fault, &done)
                .of_links(&self.topology, &self.links.shaper.state().faults);
            return self.record(&event).map(|()| done);
        };
        for id in nodes {
            action.after(self.topology.name_of(*id), self.processes[id.index()].state)?;
        }
        // All are down before any is back, so that naming several makes one fault and not a series.
        nodes.iter().try_for_each(|id| self.strike(*action, *id))?;
        let done: Result<Vec<String>> =
            nodes.iter().map(|id| self.follow_up(*action, *id)).collect();
        self.reroute();
        Ok(done?.join("\n"))
    }

    fn strike(&mut self, action: NodeFault, id: NodeId) -> Result {
        if self.processes[id.index()].state == State::Running {
            // Before a kill too: a dead process's kernel datapath leaves its ports only one by one.
            self.ask(id, &Ask::Freeze(true));
        }
        self.collect_crashes(&[id]);
        action.after(self.topology.name_of(id), self.processes[id.index()].state)?;
        let (state, signal) = match action {
            NodeFault::Kill | NodeFault::PowerCut | NodeFault::Restart(_) => {
                (State::Killed, Signal::SIGKILL)
            }
            NodeFault::Pause => (State::Paused, Signal::SIGSTOP),
            NodeFault::Resume => (State::Running, Signal::SIGCONT),
        };
        self.processes[id.index()].state = state;
        self.signal(id, signal)
    }

    fn follow_up(&mut self, action: NodeFault, id: NodeId) -> Result<String> {
        let wiped = match action {
            NodeFault::Restart(_) if self.topology.node(id).is_on_bmv2() => true,
            NodeFault::Restart(Wipe::IfSurvivable) => {
                let reach = last_instance(&self.records(), self.topology.name_of(id));
                self.status().survives_wipe(id, reach)
            }
            _ => action == NodeFault::Restart(Wipe::Yes),
        };
        let done = action.describe(self.topology.name_of(id), wiped);
        self.record(
            &Event::new(now(), Kind::Fault, &done)
                .of_node(self.topology.name_of(id), action.result()),
        )?;
        if wiped {
            self.lose_all(id, Loss::Wiped)?;
        }
        match action {
            NodeFault::Restart(_) => {
                let node = self.topology.node(id);
                // Or the switch would find no room itself, and that would count as a crash.
                if node.has_pipeline() && node.program.is_none() {
                    reserve_registers(&self.processes[id.index()].config)?;
                }
                self.start(id).and_then(|()| self.await_ready(id))?
            }
            NodeFault::PowerCut => self.cut_power(id)?,
            NodeFault::Resume => _ = self.ask(id, &Ask::Freeze(false)),
            _ => {}
        }
        Ok(done)
    }
}
