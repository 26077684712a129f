//! One simulated node: the real machines, and what outlives them.

use std::io;
use std::sync::{Arc, OnceLock};

use fastrand::Rng;
use paxlab_hosts::internal::{
    Chain, Conflict, Folder, Learner, Medium, MemoryFolder, Replica, Service, built_in, log_name,
};
use paxlab_nic::internal::during;
use paxlab_switch::internal::{Contents, Embedded, Image, Registers};
use paxlab_wire::internal::{Config, Instance, Machine, Port, Router, Status, Time};

use super::application::Application;
use crate::base::error::{Exit, Result, bad_input};
use crate::fault::State;
use crate::record::file::{Loss, retire};

pub(super) struct SimNode {
    pub(super) config: Config,
    pub(super) state: State,
    /// Its P4 program.
    image: Option<Image>,
    switch: Option<Box<dyn Machine>>,
    /// A speculative replica is one machine, which stands here.
    pub(super) learner: Option<Box<dyn Machine>>,
    pub(super) proposer: Option<Service>,
    /// For a `host`, which has nothing else.
    router: Option<Router>,
    registers: Option<Registers>,
    /// Where its learner keeps its log and snapshot.
    pub(super) disk: Arc<MemoryFolder>,
    /// The first that its learner saw.
    pub(super) conflict: Arc<OnceLock<Conflict>>,
    /// Its socket buffer while it is paused.
    pub(super) backlog: Vec<(Port, Vec<u8>)>,
    /// When its timer is set for.
    pub(super) alarm: Time,
    pub(super) last_status: Status,
    pub(super) output: String,
}

impl SimNode {
    pub(super) fn new(config: Config, image: Option<Image>) -> SimNode {
        let sync = config.params.records.sync;
        SimNode {
            config: Config { boot: Some(0), ..config },
            state: State::Running,
            image,
            switch: None,
            learner: None,
            proposer: None,
            router: None,
            registers: None,
            disk: Arc::new(if sync { MemoryFolder::tracking() } else { MemoryFolder::default() }),
            conflict: Arc::default(),
            backlog: Vec::new(),
            alarm: Time::NEVER,
            last_status: Status::default(),
            output: String::new(),
        }
    }

    pub(super) fn folder(&self) -> Arc<dyn Folder> {
        self.disk.clone()
    }

    /// `witness` is the folder for histories.
    pub(super) fn start(
        &mut self,
        application: &Application,
        witness: Arc<dyn Folder>,
        now: Time,
        seed: u64,
    ) -> Result {
        let boot = self.config.boot_count() + 1;
        (self.config.boot, self.state) = (Some(boot), State::Running);
        let id = self.config.id;
        if self.config.tables.is_some() {
            let (config, image) = (&self.config, self.image.as_ref());
            let blank = || {
                image.map_or_else(
                    || Registers::private(config),
                    |it| Registers::private_for(config, it),
                )
            };
            let registers = self.registers.take().map_or_else(blank, Ok);
            let registers =
                self.registers.insert(registers.map_err(during("allocate registers"))?).clone();
            self.switch = Some(match image {
                None => paxlab_switch::internal::start(config, registers, now, seed),
                Some(image) => Box::new(
                    Embedded::new(config, image, registers, now, seed)
                        .map_err(|it| bad_input(it.why))?,
                ),
            });
        }
        if self.config.members.learners.contains(&id) {
            let first = self.conflict.clone();
            let keep_first = Box::new(move |conflict: &Conflict| {
                first.get_or_init(|| conflict.clone());
                Ok(())
            });
            let machine = || {
                application
                    .machine
                    .as_ref()
                    .map_or_else(|| built_in(&self.config.app), |make| make())
            };
            let learner = Learner::new(&self.config, self.folder(), keep_first, machine(), now)
                .map_err(|error| {
                    Exit::Violation.because(format_args!("the log of {} {error}", self.config.name))
                })?;
            self.learner = Some(match self.switch.take() {
                Some(switch) => Box::new(Replica::new(switch, learner, machine())),
                None => learner.for_its_protocol(),
            });
        }
        if self.config.members.proposers.contains(&id) {
            let service = Service::new(&self.config, witness, now, seed)
                .map_err(during("start a history"))?;
            self.proposer = Some(service.generating(application.workload.clone()));
        }
        if (0..SimNode::PARTS).all(|part| self.machine(part).is_none()) {
            self.router = Some(Router::new(&self.config, now));
        }
        Ok(())
    }

    pub(super) fn kill(&mut self) {
        self.last_status = self.status();
        let was_writing = self.learner.is_some() && !self.disk.has_failed();
        (self.switch, self.learner, self.proposer) = (None, None, None);
        (self.state, self.alarm) = (State::Killed, Time::NEVER);
        self.backlog.clear();
        self.disk.fail_after(None);
        // As if it died in the middle of a write.
        let tear = || -> io::Result<()> {
            let log = Chain::own(&self.folder(), &log_name(&self.config.name), u64::MAX)?;
            log.size().and_then(|size| log.write(&vec![1; size as usize % 12], size))
        };
        was_writing.then(tear);
    }

    pub(super) fn lose_registers(&mut self) {
        self.registers = None;
    }

    /// Takes away its registers and its log.
    pub(super) fn lose_all(&mut self, loss: Loss) -> Result {
        self.lose_registers();
        let retired = retire(&*self.disk, &self.config.name, self.config.boot_count(), loss);
        Ok(retired.and_then(|_| self.disk.sync()).map_err(during("take a log away"))?)
    }

    pub(super) fn cut_power(&mut self, rng: &mut Rng) -> Result {
        if !self.config.params.records.sync {
            return self.lose_all(Loss::Cut);
        }
        self.lose_registers();
        self.disk.cut_power(rng);
        Ok(())
    }

    pub(super) const PARTS: usize = 4;

    pub(super) fn machine(&mut self, part: usize) -> Option<&mut dyn Machine> {
        match part {
            0 => self.switch.as_mut().map(|machine| &mut **machine as _),
            1 => self.learner.as_mut().map(|machine| &mut **machine as _),
            2 => self.proposer.as_mut().map(|machine| machine as _),
            _ => self.router.as_mut().map(|machine| machine as _),
        }
    }

    pub(super) fn contents(&self, only: Option<Instance>) -> Option<Contents> {
        let (config, registers) = (&self.config, self.registers.as_ref()?);
        Some(self.image.as_ref().map_or_else(
            || registers.contents(config, only),
            |it| it.contents(config, registers, only),
        ))
    }

    pub(super) fn status(&mut self) -> Status {
        match self.state {
            State::Killed => self.last_status.clone(),
            _ => (0..SimNode::PARTS)
                .filter_map(|part| Some(self.machine(part)?.status()))
                .reduce(Status::and)
                .unwrap_or_default(),
        }
    }
}
