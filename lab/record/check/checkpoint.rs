//! All that the check knows of the records that it has passed.
//!
//! The file holds these structures as they are, so a change to any of them is a new format.

use std::collections::{BTreeMap, HashMap};
use std::io;

use paxlab_hosts::internal::{Folder, RecordError, Whole, log_name};
use paxlab_wire::internal::{ClientId, Instance, Stamp};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::history::History;
use super::model::Model;
use super::requests::{Placed, Ran};
use super::verdict::Verdict;
use crate::base::error::Result;
use crate::record::file::{loss, unreadable};
use crate::record::records::{CHECKPOINT, Records};

/// How far a log has been read.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Cursor {
    pub(super) offset: u64,
    pub(super) last: Instance,
    pub(super) lineage: u32,
    /// Its last so many lines came after the other logs had been passed, and are yet to be held
    /// against them.
    pub(super) unverified: u64,
    /// Nothing more is read from it.
    pub(super) is_broken: bool,
    pub(super) is_finished: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    pub(super) verdict: Verdict,
    /// That of the logs, at the last instance that was checked.
    pub(super) lineage: u32,
    /// The same at earlier instances, which a log that lags may yet come to.
    pub(super) lineages: BTreeMap<Instance, u32>,
    /// The first that was seen of each snapshot, and whose it was.
    pub(super) stamps: BTreeMap<Instance, (Stamp, String)>,
    pub(super) logs: BTreeMap<String, Cursor>,
    pub(super) histories: Vec<History>,
    pub(super) ran: HashMap<ClientId, Ran>,
    /// Of the requests so far, the one that began last, and the last to run that was acknowledged.
    pub(super) latest: Placed,
    pub(super) last_acknowledged: Placed,
    /// How long each record was when the first violation was found. That much is never freed.
    pub(super) evidence: BTreeMap<String, u64>,
    #[serde(skip)]
    pub(super) model: Option<Model>,
}

impl Checkpoint {
    /// That of the records, or the start of a check if they have none.
    pub(super) fn load(records: &Records) -> Result<Checkpoint> {
        let Some(file) = records.checkpoint.clone().transpose()? else {
            return Ok(Checkpoint { model: Model::of(records), ..Checkpoint::default() });
        };
        let decode =
            |body: Vec<u8>| postcard::from_bytes(&body).map_err(|_| RecordError::Damaged(0));
        let (state, saved): (Checkpoint, Option<ByteBuf>) =
            file.body().and_then(decode).map_err(|error| unreadable(CHECKPOINT.0, error))?;
        let model = Model::of(records).zip(saved).and_then(|(model, saved)| model.restored(&saved));
        Ok(Checkpoint { model, ..state })
    }

    /// Returns the file's size.
    pub(super) fn save(&self, folder: &dyn Folder) -> io::Result<u64> {
        let model = self.model.as_ref().and_then(Model::save).map(ByteBuf::from);
        let body = postcard::to_stdvec(&(self, model)).map_err(io::Error::other)?;
        Ok(Whole::write(folder, CHECKPOINT.0, CHECKPOINT.1, [&[], &body], false)?.len)
    }

    /// The last instance that was checked.
    pub(super) fn front(&self) -> Instance {
        Instance(self.verdict.instances)
    }

    /// Whether that record has been read to an end that cannot move, and so may be gone.
    pub(super) fn has_finished(&self, name: &str) -> bool {
        self.logs.get(name).is_some_and(|cursor| cursor.is_finished)
            || self.histories.iter().any(|history| history.name == name && history.is_finished)
    }

    /// Takes up the records as they are now.
    pub(super) fn attach(&mut self, records: &Records) {
        let mut new =
            Vec::from_iter(records.logs.iter().filter(|log| !self.logs.contains_key(&log.name)));
        // The first log that a learner has lost since is the one that was being read as its own.
        new.sort_by_key(|log| loss(&log.name).map_or(u32::MAX, |(boot, _)| boot));
        for log in new {
            let own = log_name(log.node());
            let cursor = self.logs.remove(&own).unwrap_or_default();
            self.logs.insert(log.name.clone(), cursor);
            let evidence = self.evidence.remove(&own);
            self.evidence.extend(evidence.map(|size| (log.name.clone(), size)));
        }
        for log in &records.logs {
            self.logs.entry(log.name.clone()).or_default();
        }
        for (record, _) in &records.histories {
            match self.histories.iter_mut().find(|history| history.name == record.name) {
                Some(history) => history.attach(record),
                None => self.histories.push(History::new(record)),
            }
        }
    }
}
