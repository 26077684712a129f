//! Writing a proposer's history, within its share of `records.keep`.

use std::io;
use std::sync::Arc;

use paxlab_wire::internal::{Config, Retention};

use crate::records::Writer;
use crate::records::budget::Budget;
use crate::records::chain::{Chain, compact, segment_of};
use crate::records::gauge::Gauge;
use crate::records::history::{HISTORY, history_name, history_of};
use crate::records::medium::{Folder, Medium};

pub(super) struct Recorder {
    folder: Arc<dyn Folder>,
    name: String,
    retention: Retention,
    budget: Budget,
    chain: Arc<Chain>,
    pub(super) writer: Writer,
    /// How far the check was when it was last looked up.
    checked: u64,
    /// When the history has grown to this, old segments are let go.
    tidy_at: u64,
}

impl Recorder {
    pub(super) fn create(folder: Arc<dyn Folder>, config: &Config) -> io::Result<Recorder> {
        let (name, retention) =
            (history_name(&config.name, config.boot_count()), config.params.records);
        let budget = Budget::new(retention.keep, &config.members);
        let chain = Arc::new(Chain::own(&folder, &name, budget.history_segment())?);
        if chain.size()? > 0 {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        let mut writer = Writer::new(chain.clone(), HISTORY, 0);
        // The check takes an empty file for damage. The next flush reports any error.
        let _ = writer.flush();
        Ok(Recorder { folder, name, retention, budget, chain, writer, checked: 0, tidy_at: 0 })
    }

    /// Whether new batches must wait for the lab's check, or the records would outgrow their bound.
    pub(super) fn must_wait(&mut self) -> bool {
        let is_ahead =
            |checked: u64| self.writer.end().saturating_sub(checked) > self.budget.unchecked();
        if self.retention.checked && is_ahead(self.checked) {
            let checked = Gauge::Checked.get(&*self.folder, &self.name);
            self.checked = checked.ok().flatten().unwrap_or(self.checked);
        }
        self.retention.checked && is_ahead(self.checked)
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()?;
        if self.retention.keep.is_some() && self.writer.end() >= self.tidy_at {
            self.tidy_at = self.writer.end() + self.budget.history_segment();
            self.chain.release(self.writer.end());
            if !self.retention.checked {
                // What stays now goes the next time.
                let _ = self.compact();
            }
        }
        Ok(())
    }

    fn compact(&self) -> io::Result<()> {
        let (files, own) = (self.folder.list()?, history_of(&self.name).map(|(node, _)| node));
        let mut names = Vec::from_iter(files.iter().filter_map(|file| Some(segment_of(file)?.0)));
        names.retain(|name| history_of(name).map(|(node, _)| node) == own);
        names.sort_by_key(|name| history_of(name));
        names.dedup();
        compact(&self.folder, &names, self.budget.history / 4 * 3, |_, _| true)
    }
}
