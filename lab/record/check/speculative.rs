//! What replicas have run beyond the end of the logs. An entry stands if a superquorum has run it
//! in one round. Any other may yet be rolled back, so no acknowledgement may rest on it.

use std::collections::{BTreeMap, BTreeSet};

use paxlab_hosts::internal::{Entry, Speculated};
use paxlab_wire::internal::{Batch, Instance};

use super::Checker;
use crate::base::error::Result;
use crate::record::file::{Loss, loss, writer};

impl Checker<'_> {
    /// Goes on from the logs through the entries that stand. Returns the last that some replica
    /// has kept through any power cut.
    pub(super) fn walk_speculative(&mut self) -> Result<Instance> {
        let (records, front) = (self.records, self.state.front());
        // A replica's last word counts, since it may have run a vote again after a rollback.
        let mut latest = BTreeMap::new();
        for (log, entries) in &records.speculative {
            match entries {
                Ok(entries) => latest.extend(
                    (entries.iter().filter(|it| it.instance > front))
                        .map(|it| ((log.as_str(), it.instance, it.round), it)),
                ),
                Err(error) => self.damaged(writer(log), error.clone())?,
            }
        }
        let mut holders: BTreeMap<&Speculated, Vec<&str>> = BTreeMap::new();
        latest
            .into_iter()
            .for_each(|((log, ..), entry)| holders.entry(entry).or_default().push(log));
        let (mut last, mut held) = (front, Instance(0));
        for (Speculated { instance, ran, value, .. }, logs) in holders {
            let replicas = BTreeSet::from_iter(logs.iter().map(|log| writer(log)));
            if *instance != last.next() || replicas.len() < records.superquorum {
                continue;
            }
            last = *instance;
            if logs.iter().any(|log| loss(log).is_none_or(|(_, loss)| loss != Loss::Cut)) {
                held = last;
            }
            self.state.verdict.speculative += 1;
            // They may have run it on top of entries that have lost since, and so not known.
            let has_run = |it: Batch<'_>| {
                self.state.ran.get(&it.client).is_some_and(|ran| ran.contains(it.first))
            };
            let ran = *ran && !Batch::parse(value).is_some_and(has_run);
            self.account(writer(logs[0]), Entry { instance: last, ran, digest: 0, value })?;
        }
        Ok(held)
    }
}
