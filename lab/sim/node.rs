//! One simulated node: the real machines, and what outlives them.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use paxlab_hosts::internal::{
    Conflict, Learner, Medium, MemoryFile, Service, built_in, history_path, log_path,
};
use paxlab_nic::internal::during;
use paxlab_switch::internal::{Contents, Embedded, Image, Registers, Switch};
use paxlab_wire::internal::{Config, Instance, Machine, Port, Router, Status, Time};

use super::application::Application;
use crate::backend::status::combine;
use crate::base::error::{Exit, Result, bad_input};
use crate::fault::State;
use crate::record::records::{Record, wiped_name};

pub(super) struct SimNode {
    config: Config,
    pub(super) state: State,
    /// Its P4 program.
    image: Option<Image>,
    switch: Option<Box<dyn Machine>>,
    pub(super) learner: Option<Learner>,
    pub(super) proposer: Option<Service>,
    /// For a `host`, which has nothing else.
    router: Option<Router>,
    registers: Option<Registers>,
    pub(super) log: Option<Arc<MemoryFile>>,
    /// The first that its learner saw.
    pub(super) conflict: Arc<OnceLock<Conflict>>,
    /// Every log and history that it has written.
    pub(super) records: Vec<Record>,
    /// Its socket buffer while it is paused.
    pub(super) backlog: Vec<(Port, Vec<u8>)>,
    /// When its timer is set for.
    pub(super) alarm: Time,
    last_status: Status,
    pub(super) output: String,
}

impl SimNode {
    pub(super) fn new(config: Config, image: Option<Image>) -> SimNode {
        SimNode {
            config: Config { boot: Some(0), ..config },
            state: State::Running,
            image,
            switch: None,
            learner: None,
            proposer: None,
            router: None,
            registers: None,
            log: None,
            conflict: Arc::default(),
            records: Vec::new(),
            backlog: Vec::new(),
            alarm: Time::NEVER,
            last_status: Status::default(),
            output: String::new(),
        }
    }

    fn record(&mut self, name: &Path) -> Arc<MemoryFile> {
        let medium = Arc::new(MemoryFile::default());
        self.records.push(Record { name: name.to_string_lossy().into(), medium: medium.clone() });
        medium
    }

    pub(super) fn start(&mut self, application: &Application, now: Time, seed: u64) -> Result {
        let boot = self.config.boot_count() + 1;
        (self.config.boot, self.state) = (Some(boot), State::Running);
        let (id, nowhere) = (self.config.id, Path::new(""));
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
                None => Box::new(Switch::new(config, registers, now, seed)),
                Some(image) => Box::new(
                    Embedded::new(config, image, registers, now, seed)
                        .map_err(|it| bad_input(it.why))?,
                ),
            });
        }
        if self.config.members.learners.contains(&id) {
            let log = self
                .log
                .take()
                .unwrap_or_else(|| self.record(&log_path(nowhere, &self.config.name)));
            let first = self.conflict.clone();
            let witness = Box::new(move |conflict: &Conflict| {
                first.get_or_init(|| conflict.clone());
                Ok(())
            });
            let learner = Learner::new(
                &self.config,
                self.log.insert(log).clone(),
                witness,
                application
                    .machine
                    .as_ref()
                    .map_or_else(|| built_in(&self.config.app), |make| make()),
                now,
            );
            self.learner = Some(learner.map_err(|error| {
                Exit::Violation.because(format_args!("the log of {} is {error}", self.config.name))
            })?);
        }
        if self.config.members.proposers.contains(&id) {
            let history = self.record(&history_path(nowhere, &self.config.name, boot));
            self.proposer = Some(
                Service::new(&self.config, history, now, seed)
                    .generating(application.workload.clone()),
            );
        }
        if self.machines().next().is_none() {
            self.router = Some(Router::new(&self.config, now));
        }
        Ok(())
    }

    pub(super) fn kill(&mut self) {
        self.last_status = self.status();
        (self.switch, self.learner, self.proposer) = (None, None, None);
        (self.state, self.alarm) = (State::Killed, Time::NEVER);
        self.backlog.clear();
        // As if it died in the middle of a write.
        if let Some(log) = &self.log {
            let size = log.size().unwrap_or(0);
            log.bytes()
                .extend(std::iter::repeat_n(1, if size == 0 { 0 } else { size as usize % 12 }));
        }
    }

    pub(super) fn wipe(&mut self) {
        (self.registers, self.log) = (None, None);
        let current = log_path(Path::new(""), &self.config.name);
        for record in self.records.iter_mut().filter(|record| current == Path::new(&record.name)) {
            record.name = wiped_name(&self.config.name, self.config.boot_count());
        }
    }

    pub(super) fn machines(&mut self) -> impl Iterator<Item = &mut dyn Machine> {
        let switch = self.switch.iter_mut().map(|machine| &mut **machine as &mut dyn Machine);
        switch
            .chain(self.learner.iter_mut().map(|machine| machine as _))
            .chain(self.proposer.iter_mut().map(|machine| machine as _))
            .chain(self.router.iter_mut().map(|machine| machine as _))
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
            _ => combine(self.machines().map(|machine| machine.status())),
        }
    }
}
