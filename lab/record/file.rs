//! One log or history, and what faults do to a learner's files.

use std::io;
use std::sync::Arc;

use paxlab_hosts::internal::{
    Chain, Folder, Gauge, Head, LOG, Line, Medium, Reader, RecordError, Snapshot, history_of,
    log_name,
};
use paxlab_wire::internal::Instance;

use crate::base::error::{Error, Exit, Result};

/// How a learner lost its log. `check` still reads it, under another name.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Loss {
    Wiped,
    /// By a power cut, since none of it was synced.
    Cut,
}

#[derive(Clone)]
pub(crate) struct Record {
    /// The name of its first file.
    pub(crate) name: String,
    pub(crate) folder: Arc<dyn Folder>,
    pub(crate) medium: Arc<Chain>,
    /// When it was opened.
    pub(crate) size: u64,
    /// These two are a log's.
    pub(crate) synced: Option<u64>,
    pub(crate) snapshot: Result<Option<Snapshot>>,
    /// Whether `records.keep` may have freed parts of it.
    pub(crate) is_thinned: bool,
}

/// An error in the file `name`.
pub(crate) fn unreadable(name: &str, error: RecordError) -> Error {
    let exit = match error {
        RecordError::Damaged(_) | RecordError::Gone(..) => Exit::Violation,
        RecordError::Version(_) => Exit::BadInput,
        RecordError::Io(_) => Exit::Machine,
    };
    exit.because(format_args!("{name} is {error}"))
}

/// The node that wrote the record `name`.
pub(crate) fn writer(name: &str) -> &str {
    let log = || name.split_once('@').map_or(name.strip_suffix(".log").unwrap_or(name), |it| it.0);
    history_of(name).map_or_else(log, |(node, _)| node)
}

/// In which boot and how the log `name` was lost, unless its learner still has it.
pub(crate) fn loss(name: &str) -> Option<(u32, Loss)> {
    let rest = name.split_once('@')?.1.strip_suffix(".log")?;
    let (boot, loss) = rest.strip_suffix(".cut").map_or((rest, Loss::Wiped), |it| (it, Loss::Cut));
    Some((boot.parse().ok()?, loss))
}

impl Record {
    /// `files` is the folder's list.
    pub(crate) fn open(
        folder: &Arc<dyn Folder>,
        files: &[String],
        name: &str,
    ) -> io::Result<Record> {
        let has = |file: String| files.contains(&file);
        let synced =
            if has(Gauge::Synced.file(name)) { Gauge::Synced.get(&**folder, name)? } else { None };
        // Listed anew, so that it reaches as far as the gauge says.
        let listed = synced.map(|_| folder.list()).transpose()?;
        let medium = Arc::new(Chain::open(folder, listed.as_deref().unwrap_or(files), name)?);
        let size = medium.size()?;
        let snapshot =
            if has(Snapshot::file(name)) { Snapshot::open(&**folder, name) } else { Ok(None) };
        Ok(Record {
            name: name.into(),
            folder: folder.clone(),
            medium,
            size,
            synced,
            snapshot: snapshot.map_err(|error| unreadable(&Snapshot::file(name), error)),
            is_thinned: false,
        })
    }

    pub(crate) fn node(&self) -> &str {
        writer(&self.name)
    }

    pub(crate) fn error(&self, error: RecordError) -> Error {
        unreadable(&self.name, error)
    }

    /// That of a log's snapshot. With none that can be read, the log counts from its start.
    pub(crate) fn head(&self) -> Head {
        self.snapshot.iter().flatten().next().map(|it| it.head).unwrap_or_default()
    }

    /// Whether none of it has been freed.
    pub(crate) fn is_whole(&self) -> bool {
        let held = self.medium.segments().unwrap_or_default();
        !self.is_thinned
            || held.iter().map(|(_, span)| span.end - span.start).sum::<u64>() >= self.size
    }

    pub(crate) fn log_reader(&self, offset: u64) -> Reader {
        Reader::new(self.medium.clone(), LOG, offset).synced_to(self.synced)
    }

    /// Reads a record within its size, passing over what was freed. Returns false at the end.
    pub(crate) fn advance(&self, reader: &mut Reader) -> std::result::Result<bool, RecordError> {
        while reader.offset() < self.size {
            match reader.advance() {
                Err(RecordError::Gone(_, next)) if self.is_thinned => reader.seek(next),
                other => return other,
            }
        }
        Ok(false)
    }

    /// Passes what is left of a log from `offset` on to `each`, with the offset after it.
    pub(crate) fn lines(
        &self,
        offset: u64,
        mut each: impl FnMut(Line<'_>, u64) -> Result,
    ) -> Result {
        let mut reader = self.log_reader(offset);
        while self.advance(&mut reader).map_err(|error| self.error(error))? {
            each(reader.parsed(Line::parse).map_err(|error| self.error(error))?, reader.offset())?;
        }
        Ok(())
    }
}

/// How far the log of `learner` reaches before any damage.
pub(crate) fn last_instance(folder: &Arc<dyn Folder>, learner: &str) -> Instance {
    let opened = folder.list().and_then(|files| Record::open(folder, &files, &log_name(learner)));
    let Ok(log) = opened else { return Instance(0) };
    let mut last = log.head().stamp.instance;
    let _ = log.lines(log.head().resume, |line, _| {
        last = last.max(line.instance());
        Ok(())
    });
    last
}

/// Takes the log away from a dead learner. Returns its new name, if there was one.
pub(crate) fn retire(
    folder: &dyn Folder,
    learner: &str,
    boot: u32,
    loss: Loss,
) -> io::Result<Option<String>> {
    let (log, cut) = (log_name(learner), if loss == Loss::Cut { ".cut" } else { "" });
    let (retired, mut any) = (format!("{learner}@{boot}{cut}.log"), false);
    for file in folder.list()? {
        match file.strip_prefix(&log).filter(|rest| rest.is_empty() || rest.starts_with('+')) {
            Some(_) if file.starts_with(&Snapshot::file(&log)) => folder.remove(&file)?,
            Some(rest) => {
                any |= file != Gauge::Synced.file(&log);
                folder.rename(&file, &format!("{retired}{rest}"))?
            }
            None => {}
        }
    }
    Ok(any.then_some(retired))
}
