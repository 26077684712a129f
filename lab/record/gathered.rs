//! The records of nodes that ran with no controller, perhaps on several machines, in one folder.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use paxlab_hosts::internal::{Disk, history_name, history_of, log_name};
use paxlab_nic::internal::{boots_file, clock_file, during};

use super::file::Record;
use super::records::Records;
use super::violation::{Violation, ViolationKind};
use crate::base::error::{Result, bad_input};
use crate::topology::{Role, Topology};

impl Records {
    /// With no events, the topology and the proposers' counts of their starts say what must be there.
    fn expect(&mut self, folder: &Path, topology: &Topology) {
        for node in topology.in_file_order() {
            if !node.answers() {
                continue;
            }
            self.expected.extend(node.is(Role::Learner).then(|| log_name(&node.name)));
            if !node.is(Role::Proposer) {
                continue;
            }
            let file = boots_file(&node.name);
            let Ok(starts) = fs::metadata(folder.join(&file)).map(|it| it.len() as u32) else {
                let (name, why) = (Some(node.name.clone()), format!("{file} is missing"));
                self.findings.push(Violation::outside(ViolationKind::MissingRecord, name, why));
                continue;
            };
            self.expected.push(history_name(&node.name, starts));
            // A start that failed has none.
            let has = |boot: &u32| self.all().any(|it| it.name == history_name(&node.name, *boot));
            let lacking = (1..starts).filter(|boot| !has(boot)).count();
            self.left_out.extend((lacking > 0).then(|| {
                format!("{lacking} of the {starts} starts of {}, which left no history", node.name)
            }));
        }
    }

    fn tell_clocks_apart(&mut self, folder: &Path) {
        let mut clocks: Vec<(Option<Vec<u8>>, Vec<&str>)> = Vec::new();
        for (Record { name, .. }, _) in &self.histories {
            let file = history_of(name).map(|(node, boot)| folder.join(clock_file(node, boot)));
            let clock = file.and_then(|file| fs::read(file).ok()).filter(|it| !it.is_empty());
            let known = clocks.iter().position(|(other, _)| clock.is_some() && *other == clock);
            let at = known.unwrap_or(clocks.len());
            clocks.extend(known.is_none().then_some((clock, Vec::new())));
            clocks[at].1.push(name.strip_suffix(".history").unwrap_or(name));
            self.clocks.insert(name.clone(), at);
        }
        let groups = Vec::from_iter(clocks.iter().map(|(_, histories)| histories.join(", ")));
        self.left_out.extend((groups.len() > 1).then(|| {
            format!(
                "real-time order between histories with different clocks: {}",
                groups.join(" | ")
            )
        }));
    }
}

pub(crate) fn read(folder: &Path, topology: &Topology) -> Result<Records> {
    if !folder.is_dir() {
        return Err(bad_input(format_args!(
            "{} is no folder; copy every proposer's and learner's records into it",
            folder.display()
        )));
    }
    let mut records = Records::empty(topology);
    // Anyone on those links could have sent a value of their own.
    records.only_batches = false;
    records.read_conflicts(folder, topology)?;
    let action = during(format!("read {}", folder.display()));
    let mut records = records.gather(&[Arc::new(Disk(folder.into()))]).map_err(action)?;
    if topology.params.records.keep.is_some() {
        records.logs.iter_mut().for_each(|log| log.is_thinned = true);
        records.histories.iter_mut().for_each(|(history, _)| history.is_thinned = true);
        let is_whole = records.all().all(Record::is_whole);
        records.is_unchecked = !is_whole;
    }
    records.left_out.push("crashes, since no controller watched the nodes".into());
    records.expect(folder, topology);
    records.tell_clocks_apart(folder);
    Ok(records)
}
