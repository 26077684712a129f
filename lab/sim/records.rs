//! The records of a simulated lab: bounding them, checking them and saving them.

use std::fs;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use paxlab_hosts::internal::{Access, Folder};
use paxlab_nic::internal::during;
use paxlab_wire::internal::Time;

use super::{Event as Pending, Sim};
use crate::base::error::Result;
use crate::base::home::home;
use crate::record::events::{Event, Journal, Kind};
use crate::record::records::{Records, second_value};
use crate::record::run::Run;
use crate::record::violation::{Violation, ViolationKind};
use crate::topology::source::Source;

const TEND_EVERY: Duration = Duration::from_millis(10);

impl Sim {
    pub(super) fn folders(&self) -> Vec<Arc<dyn Folder>> {
        let learners =
            self.topology.members.learners.iter().map(|id| self.nodes[id.index()].folder());
        [self.witness.clone() as _].into_iter().chain(learners).collect()
    }

    fn gather(&self) -> io::Result<Records> {
        let machine = self.application.machine.clone();
        Records { machine, ..Records::empty(&self.topology) }.gather(&self.folders())
    }

    pub(super) fn tend_records(&mut self) {
        let Some(mut keeper) = self.keeper.take() else { return };
        if let Ok(records) = self.gather() {
            let audit = || {
                records
                    .logs
                    .iter()
                    .for_each(|log| self.oracle.audit(self.now, log, records.value_bytes))
            };
            // It fails when a learner's disk does, and goes on the next time.
            let _ = keeper.tend(&records, &*self.witness, audit);
        }
        self.keeper = Some(keeper);
        self.schedule(self.now + TEND_EVERY, Pending::TendRecords);
    }

    /// With what only the simulator sees.
    pub(super) fn audited_records(&mut self) -> Result<Records> {
        let mut records = self.gather().map_err(during("read the records"))?;
        records.logs.iter().for_each(|log| self.oracle.audit(self.now, log, records.value_bytes));
        let panic = self.panic.get().map(|text| format!("the state machine panicked: {text}"));
        records
            .findings
            .extend(panic.map(|text| Violation::outside(ViolationKind::Crash, None, text)));
        let seen = self
            .oracle
            .violation
            .iter()
            .map(|it| Violation::outside(ViolationKind::BadChoice, None, it.text.clone()));
        // The oracle sees all that a learner does, so a learner alone would be raising a false alarm.
        let witnessed =
            self.nodes.iter().zip(&self.topology.nodes).filter_map(|(node, planned)| {
                Some(second_value(&self.topology, &planned.name, node.conflict.get()?))
            });
        records.findings.extend(seen.chain(witnessed).take(1));
        Ok(records)
    }

    /// Writes a run folder, so that `log`, `history`, `check` and `report` can read this run too.
    pub(crate) fn save(&self, name: &str, source: &Source) -> Result<Run> {
        let (run, _lock) = Run::create(&home()?, name, source, Time(0))?;
        let write = || -> io::Result<()> {
            let mut journal = Journal::create(&run)?;
            self.events.iter().try_for_each(|event| journal.write(event))?;
            self.oracle
                .violation
                .iter()
                .try_for_each(|it| journal.write(&Event::new(it.at, Kind::Violation, &it.text)))?;
            for (node, planned) in self.nodes.iter().zip(&self.topology.nodes) {
                fs::write(run.output(&planned.name), &node.output)?;
            }
            for folder in self.folders() {
                for file in folder.list()? {
                    let medium = folder.open(&file, Access::Read)?;
                    let mut bytes = vec![0; medium.size()? as usize];
                    medium.read(&mut bytes, 0)?;
                    fs::write(run.records_folder().join(file), bytes)?;
                }
            }
            for record in self.gather()?.all() {
                journal.write(&Event::new(self.now, Kind::Record, &record.name))?;
            }
            journal.write(&Event::new(self.now, Kind::Down, "down"))
        };
        write().map_err(during(format_args!("save the run in {}", run.folder.display())))?;
        Ok(run)
    }
}
