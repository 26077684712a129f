//! Loads in the simulator. As in a real lab, a timed one goes on after its proposer restarts.

use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use paxlab_hosts::internal::{LoadSpec, LoadStats};
use paxlab_wire::internal::{NodeId, Time};

use super::{Event, Sim};
use crate::backend::Progress;
use crate::fault::State;

const REPORT_EVERY: Duration = Duration::from_millis(100);

pub(super) struct Load {
    proposer: NodeId,
    spec: LoadSpec,
    /// Until when it waits for a dead proposer.
    until: Time,
    stint: u32,
    /// Its id in the proposer, while that is alive.
    running: Option<u32>,
    progress: Sender<Progress>,
    _task: Arc<()>,
}

impl Load {
    fn report(&self, stats: LoadStats, last: bool) {
        let _ = self.progress.send(Progress {
            proposer: self.proposer,
            stint: self.stint,
            stats,
            last,
        });
    }
}

impl Sim {
    pub(super) fn add_load(
        &mut self,
        proposer: NodeId,
        spec: LoadSpec,
        progress: Sender<Progress>,
    ) {
        if self.loads.is_empty() {
            self.schedule(self.now + REPORT_EVERY, Event::ReportLoads);
        }
        let until =
            if spec.duration == Duration::MAX { self.now } else { self.now + spec.duration };
        self.loads.push(Load {
            proposer,
            spec,
            until,
            stint: 0,
            running: None,
            progress,
            _task: self.task.clone(),
        });
        self.resume_loads(proposer);
        self.run(proposer, None);
    }

    pub(super) fn resume_loads(&mut self, proposer: NodeId) {
        let Some(service) = &mut self.nodes[proposer.index()].proposer else { return };
        for load in
            self.loads.iter_mut().filter(|load| load.proposer == proposer && load.running.is_none())
        {
            if load.stint == 0 || self.now < load.until {
                let duration =
                    if load.stint == 0 { load.spec.duration } else { load.until.since(self.now) };
                let (stint, progress) = (load.stint, load.progress.clone());
                let done = move |stats: LoadStats| {
                    _ = progress.send(Progress { proposer, stint, stats, last: true })
                };
                load.running = Some(service.start_load(
                    self.now,
                    LoadSpec { duration, ..load.spec.clone() },
                    Box::new(done),
                ));
            }
        }
    }

    /// Takes the last figures from a proposer that is about to be killed.
    pub(super) fn suspend_loads(&mut self, proposer: NodeId) {
        let Some(service) = &mut self.nodes[proposer.index()].proposer else { return };
        self.loads.retain_mut(|load| {
            let Some(id) = load.running.take_if(|_| load.proposer == proposer) else { return true };
            let Some(stats) = service.load_stats(id) else { return false };
            load.report(stats, false);
            load.stint += 1;
            true
        });
    }

    pub(super) fn report_loads(&mut self) {
        self.drop_finished_loads();
        if !self.loads.is_empty() {
            self.schedule(self.now + REPORT_EVERY, Event::ReportLoads);
        }
    }

    /// The others report how they stand.
    pub(super) fn drop_finished_loads(&mut self) {
        self.loads.retain(|load| {
            let node = &mut self.nodes[load.proposer.index()];
            match (load.running, &mut node.proposer) {
                (Some(_), _) if node.state == State::Paused => true,
                (Some(id), Some(service)) => {
                    service.load_stats(id).map(|stats| load.report(stats, false)).is_some()
                }
                _ if self.now < load.until => true,
                _ => {
                    load.report(LoadStats::default(), true);
                    false
                }
            }
        });
    }
}
