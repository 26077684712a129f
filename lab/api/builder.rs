//! Choosing a topology and an application, and starting labs and campaigns on them.

use std::path::Path;
use std::sync::Arc;

use paxlab_hosts::StateMachine;

use super::error::public;
use super::{Error, Lab, Result, Verdict};
use crate::base::error::{self, bad_input};
use crate::base::home::home;
use crate::base::input::text::decode;
use crate::base::input::yaml::Document;
use crate::cli::step::reading;
use crate::real::launch::launch;
use crate::scenario::Scenario;
use crate::scenario::chaos::{Campaign, Failure, Options, Totals};
use crate::scenario::runner::{lab_name, simulate};
use crate::sim::Sim;
use crate::sim::application::Application;
use crate::topology::Topology;
use crate::topology::source::Source;

/// A topology, and what runs on it.
#[derive(Clone)]
#[must_use]
pub struct Builder {
    source: Source,
    topology: Topology,
    application: Application,
}

impl Builder {
    /// Reads a topology file, or takes the shipped topology of that name, such as `failover`.
    pub fn new(topology: impl AsRef<Path>) -> Result<Builder> {
        Builder::load(Source::find(topology.as_ref(), Path::new("")))
    }

    /// Reads a topology from its text.
    pub fn from_yaml(topology: &str) -> Result<Builder> {
        let text = decode(topology.as_bytes()).map_err(bad_input);
        Builder::load(text.map(|text| Source::new("topology", text)))
    }

    fn load(source: error::Result<Source>) -> Result<Builder> {
        let source = source.map_err(public)?;
        let topology = source.load().map_err(public)?;
        Ok(Builder { source, topology, application: Application::default() })
    }

    /// Has simulated learners run your state machine. `make` gives one in its initial state, and
    /// is called for each start of each learner.
    ///
    /// The check replays the log into one more copy, so a machine that is not deterministic
    /// fails it. A panic in [`StateMachine::apply`] fails it too.
    pub fn state_machine<M: StateMachine + 'static>(
        mut self,
        make: impl Fn() -> M + Send + Sync + 'static,
    ) -> Builder {
        self.application.machine = Some(Arc::new(move || Box::new(make())));
        self
    }

    /// Has simulated loads, and chaos, take their requests from `request`. It is given a random
    /// number that follows from the seed, and should depend on nothing else.
    pub fn workload<R: Into<Vec<u8>>>(
        mut self,
        request: impl Fn(u64) -> R + Send + Sync + 'static,
    ) -> Builder {
        self.application.workload = Some(Arc::new(move |random| request(random).into()));
        self
    }

    /// Starts a lab in the simulator, in virtual time. The seed fixes the whole run.
    pub fn simulate(&self, seed: u64) -> Result<Lab> {
        Sim::supports(&self.topology).map_err(public)?;
        Sim::new(&self.topology, &self.application, seed).map(Lab::simulated).map_err(public)
    }

    /// Starts a lab in network namespaces, as `paxlab up` does. It ends when it is dropped, or with
    /// this process. Its records stay under `PAXLAB_HOME`.
    ///
    /// The nodes are copies of the running program, which never reach its `main`. To run your own
    /// state machine in them, give them a `command` in the topology.
    pub fn up(&self) -> Result<Lab> {
        if self.application.machine.is_some() || self.application.workload.is_some() {
            return Err(public(bad_input(
                "only the simulator takes a state machine or workload; in a real lab, give the nodes a command",
            )));
        }
        let name = lab_name(&self.topology);
        let launched = home().and_then(|home| launch(&home, &name, &self.source, &self.topology));
        launched.map(Lab::real).map_err(public)
    }

    /// For each seed, simulates a load under generated faults, demands progress, and checks.
    ///
    /// The first run that fails ends it, with the smallest [schedule](Error::schedule) found that
    /// fails in the same way.
    pub fn chaos(&self, seeds: impl IntoIterator<Item = u64>) -> Result<Totals> {
        let application = self.application.clone();
        let options = Options { simulated: true, application, ..Options::default() };
        let campaign = Campaign::new(Some(self.source.clone()), options).map_err(public)?;
        let mut totals = Totals::default();
        for seed in seeds {
            let ran = campaign
                .trial(seed)
                .and_then(|trial| campaign.run(trial, &mut totals, &mut |_, _| ()));
            if let Some(Failure { scenario, error, outcome }) = ran.map_err(public)? {
                let error = error.within(format_args!("seed {seed}"));
                return Err(Error::new(error, outcome.verdict, Some(scenario.to_yaml())));
            }
        }
        if totals.runs == 0 {
            return Err(public(bad_input("there are no seeds, so nothing was tested")));
        }
        Ok(totals)
    }

    /// Simulates the text of a scenario, such as a [schedule](Error::schedule) that chaos found.
    /// It runs on this builder's topology, whichever the scenario names.
    pub fn replay(&self, scenario: &str) -> Result<Verdict> {
        let read = || {
            let document =
                Document::parse("the scenario", &decode(scenario.as_bytes()).map_err(bad_input)?)?;
            Scenario::read_on(&document, Path::new("./scenario"), reading(true), |_| {
                Ok(self.source.clone())
            })
        };
        let scenario =
            Scenario { application: self.application.clone(), ..read().map_err(public)? };
        let (outcome, _) = simulate(&scenario, &mut |_, _| ());
        match outcome.error {
            Some(error) => Err(Error::new(error, outcome.verdict, None)),
            None => Ok(Verdict(outcome.verdict.expect("a run that passes has been checked"))),
        }
    }
}
