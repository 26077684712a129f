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
    fn leave_out(&mut self, what: String) {
        self.left_out.get_or_insert_default().push(what);
    }

    /// A proposer counts each start, and names the clock of each that gets as far as a history.
    fn expect_histories(&mut self, folder: &Path, proposer: &str) -> Result {
        let file = boots_file(proposer);
        let Ok(starts) = fs::metadata(folder.join(&file)).map(|it| it.len() as u32) else {
            let (name, why) = (Some(proposer.into()), format!("{file} is missing"));
            self.findings.push(Violation::outside(ViolationKind::MissingRecord, name, why));
            return Ok(());
        };
        let own = self.histories.iter().filter_map(|(it, _)| history_of(&it.name));
        let held = Vec::from_iter(own.filter(|it| it.0 == proposer).map(|it| it.1));
        if let Some(boot) = held.iter().find(|boot| **boot > starts) {
            return Err(bad_input(format_args!(
                "{} is of a later start than {file} counts, so {} mixes two labs or two copies; gather them afresh",
                history_name(proposer, *boot),
                folder.display()
            )));
        }
        let began =
            |boot: &u32| held.contains(boot) || folder.join(clock_file(proposer, *boot)).exists();
        let mut begun = Vec::from_iter((1..=starts).filter(began));
        begun.extend(begun.is_empty().then_some(starts));
        self.expected.extend(begun.iter().map(|boot| history_name(proposer, *boot)));
        let failed = (starts as usize).saturating_sub(begun.len());
        if failed > 0 {
            self.leave_out(format!(
                "{failed} of the {starts} starts of {proposer}, which left no record"
            ));
        }
        Ok(())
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
        if groups.len() > 1 {
            let groups = groups.join(" | ");
            self.leave_out(format!(
                "real-time order between histories with different clocks: {groups}"
            ));
        }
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
    records.leave_out("crashes, since no controller watched the nodes".into());
    // With no events, the topology says what must be there.
    for node in topology.in_file_order().filter(|node| node.answers()) {
        records.expected.extend(node.is(Role::Learner).then(|| log_name(&node.name)));
        if node.is(Role::Proposer) {
            records.expect_histories(folder, &node.name)?;
        }
    }
    records.find_empty();
    records.tell_clocks_apart(folder);
    Ok(records)
}
