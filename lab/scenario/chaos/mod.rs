//! Generated scenarios: faults from a seed under load, and demands for progress once they are
//! mended, and while further ones last.

mod schedule;
mod shrink;
pub(crate) mod spread;
mod trial;

use std::fs;
use std::time::Duration;

use fastrand::Rng;
use paxlab_nic::internal::during;
use paxlab_wire::internal::Protocol;

use super::Scenario;
use super::runner::{Observer, Outcome, run_real, simulate};
use super::step::Step;
use crate::backend::reach::Reach;
use crate::base::error::{Error, Exit, Result, bad_input};
use crate::base::input::scalar::Size;
use crate::fault::{LinkFaults, State};
use crate::ops::Op;
use crate::sim::Sim;
use crate::sim::application::Application;
use crate::topology::file::{Keeping, Paxos};
use crate::topology::shapes::random;
use crate::topology::source::Source;
use crate::topology::{Datapath, LEAST_KEPT, Topology};
pub(crate) use shrink::shrink;
pub(crate) use trial::Trial;
use trial::{is_connected, slowness};

/// What the runs of a campaign share.
#[derive(Clone, Default)]
pub(crate) struct Options {
    /// How long the faults of each run go on.
    pub(crate) duration: Option<Duration>,
    pub(crate) simulated: bool,
    /// Whether each seed also picks the window, the header and how records are kept.
    pub(crate) vary: bool,
    /// Whether the folder of a real run is deleted if it passes.
    pub(crate) discards_passes: bool,
    /// In place of the topology's.
    pub(crate) datapath: Option<Datapath>,
    pub(crate) application: Application,
}

pub(crate) struct Campaign {
    /// Nothing if each seed draws its own.
    network: Option<(Source, Topology)>,
    options: Options,
}

/// A run that failed. A simulated one has been shrunk.
pub(crate) struct Failure {
    pub(crate) scenario: Scenario,
    pub(crate) error: Error,
    pub(crate) outcome: Outcome,
}

/// What the runs of a campaign came to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// The seeds that were run.
    pub runs: u64,
    /// The faults that were injected, their repairs included.
    pub faults: u64,
    /// The requests that were answered and checked.
    pub acknowledged: u64,
}

impl Totals {
    pub(crate) fn add(&mut self, more: Totals) {
        self.runs += more.runs;
        self.faults += more.faults;
        self.acknowledged += more.acknowledged;
    }
}

/// Other windows and header widths for the same graph.
fn variation(rng: &mut Rng, topology: &Topology) -> Paxos {
    let room = topology.params.layout.value_bytes as u64;
    let drawn = Paxos {
        instance_bits: rng.choice([16, 32, 64]),
        round_bits: rng.choice([8, 16, 32]),
        acceptor_id_bits: rng.choice([0, 8, 16, 64]),
        value_bytes: rng.choice([80, 200, room.saturating_sub(16).clamp(80, 1024)]),
        pad: Some(rng.bool()),
        window: rng.choice([4, 4, 5, 8, 32, 256, 4096]),
        ..Paxos::default()
    };
    // A P4 program is compiled for one header.
    if topology.nodes.iter().any(|node| node.p4.is_some()) {
        return Paxos {
            window: drawn.window.min(Some(topology.params.window)),
            ..Paxos::default()
        };
    }
    drawn
}

fn load(mut source: Source, datapath: Option<Datapath>) -> Result<(Source, Topology)> {
    source.datapath = datapath;
    source.load().map(|topology| (source, topology))
}

impl Campaign {
    /// With no `source`, each seed draws a topology.
    pub(crate) fn new(source: Option<Source>, options: Options) -> Result<Campaign> {
        let network = source.map(|source| load(source, options.datapath)).transpose()?;
        if let Some((_, topology)) = &network {
            if topology.params.protocol == Protocol::Netpaxos {
                return Err(bad_input(
                    "protocol netpaxos is safe only while no frame to a learner is lost, so chaos could only break it; script its faults in a scenario",
                ));
            }
            if !topology.params.control {
                return Err(bad_input(
                    "with control: false the lab recovers from nothing, so chaos could only stall it; script its faults in a scenario",
                ));
            }
            if options.simulated {
                Sim::supports(topology)?;
            }
            let reach = Reach::new(
                topology,
                &vec![State::Running; topology.nodes.len()],
                &LinkFaults::initial(topology),
            );
            let obstacles: Option<Vec<String>> =
                topology.members.proposers.iter().map(|it| reach.obstacle(*it, None)).collect();
            if let Some(why) = obstacles.iter().flatten().next() {
                return Err(bad_input(format_args!(
                    "even with no fault, chaos could demand no answer of this lab: {why}"
                )));
            }
        }
        let allowed = Duration::from_millis(100)..=Duration::from_secs(24 * 3600);
        if options.duration.is_some_and(|duration| !allowed.contains(&duration)) {
            return Err(bad_input("--duration must be from 100ms to 24h; use --runs for more"));
        }
        Ok(Campaign { network, options })
    }

    pub(crate) fn trial(&self, seed: u64) -> Result<Trial> {
        let Options { duration, simulated, vary, datapath, ref application, .. } = self.options;
        let rng = &mut Rng::with_seed(seed);
        let (mut source, mut topology) = match self.network.clone() {
            Some(network) => network,
            None => load(random(rng), datapath)?,
        };
        if vary {
            source.paxos = variation(rng, &topology);
            // So small that a short run takes many snapshots.
            let least = if simulated { LEAST_KEPT.0 } else { 1 << 20 };
            let keep = rng.choice([None, Some(least), Some(least), Some(8 * least)]).flatten();
            let sync = rng.bool() && topology.params.protocol != Protocol::Speculative;
            source.records = Keeping { keep: keep.map(Size), sync: Some(sync) };
            topology = source.load()?;
        }
        let usual = (Duration::from_secs(2) * slowness(&topology))
            .max(Duration::from_secs(if simulated { 0 } else { 10 }));
        let duration = duration.unwrap_or(usual);
        let workload = Op::Load(schedule::load(rng, &topology, duration, simulated));
        workload.validate(&topology)?;
        let mut steps = vec![Step::of(workload).in_background()];
        steps.extend(schedule::faults(rng, &topology, duration, simulated));
        let lasts = rng.bool() && is_connected(&topology);
        let lasting = if lasts { schedule::lasting(rng, &topology) } else { Vec::new() };
        let blank = Scenario::new(format!("{}-seed-{seed}", topology.name), source, topology);
        let base = Scenario { application: application.clone(), seed, steps, ..blank };
        Ok(Trial { base, lasting })
    }

    /// Runs one trial and adds it to `totals`. An error is one that kept it from its verdict.
    pub(crate) fn run(
        &self,
        trial: Trial,
        totals: &mut Totals,
        observer: Observer<'_>,
    ) -> Result<Option<Failure>> {
        let scenario = trial.clone().with_ending()?;
        let outcome = match self.options.simulated {
            true => simulate(&scenario, observer).0,
            false => run_real(&scenario, observer),
        };
        totals.runs += 1;
        totals.faults += trial.faults() as u64;
        totals.acknowledged += outcome.verdict.as_ref().map_or(0, |verdict| verdict.acknowledged);
        let Some(error) = outcome.error.clone() else {
            if let Some(run) = outcome.run.filter(|_| self.options.discards_passes) {
                fs::remove_dir_all(&run.folder)
                    .map_err(during(format_args!("delete {}", run.folder.display())))?;
            }
            return Ok(None);
        };
        if error.exit == Exit::Interrupted || outcome.verdict.is_none() {
            return Err(error.within(format_args!("seed {}", scenario.seed)));
        }
        if self.options.simulated {
            let scenario = shrink(trial)?;
            let (outcome, _) = simulate(&scenario, &mut |_, _| ());
            // A state machine that is not deterministic may pass this time.
            if let Some(error) = outcome.error.clone() {
                return Ok(Some(Failure { scenario, error, outcome }));
            }
        }
        Ok(Some(Failure { scenario, error, outcome }))
    }
}
