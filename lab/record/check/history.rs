//! Reads a history as whole operations, holding only those that are still open.

use std::collections::BTreeMap;

use paxlab_hosts::internal::{Event, HISTORY, Reader, RecordError};
use paxlab_wire::internal::{Batch, ClientId, Instance, Items, Time};
use serde::{Deserialize, Serialize};

use super::requests::Owed;
use crate::record::file::Record;

/// How one request ended.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Ending {
    end: Option<Time>,
    instance: Option<Instance>,
    /// Where its response is in `responses`, unless it equals the request.
    response: Option<(u32, u32)>,
}

/// A batch as its proposer recorded it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Submitted {
    pub(crate) client: ClientId,
    pub(crate) first: u64,
    /// The payloads, as length-prefixed items.
    #[serde(with = "serde_bytes")]
    pub(crate) requests: Vec<u8>,
    starts: Vec<(u16, Time)>,
    endings: Vec<Ending>,
    #[serde(with = "serde_bytes")]
    responses: Vec<u8>,
    /// How many of its requests have not ended.
    pub(super) open: usize,
    pub(super) owed: Option<Box<Owed>>,
    /// Where in the file its first acknowledgement starts.
    pub(crate) acknowledged_at: Option<u64>,
}

pub(crate) struct Operation<'a> {
    pub(crate) sequence: u64,
    pub(crate) request: &'a [u8],
    pub(crate) start: Time,
    /// Nothing if the proposer died first.
    pub(crate) end: Option<Time>,
    /// Where it ran and what it answered, if it was acknowledged.
    pub(crate) answer: Option<(Instance, &'a [u8])>,
}

impl Submitted {
    pub(crate) fn operations(&self) -> impl Iterator<Item = Operation<'_>> {
        let starts = self
            .starts
            .iter()
            .flat_map(|(count, start)| std::iter::repeat_n(*start, (*count).into()));
        (self.first..).zip(Items(&self.requests)).zip(starts.zip(&self.endings)).map(
            |((sequence, request), (start, ending))| {
                let response = ending
                    .response
                    .map_or(request, |(from, to)| &self.responses[from as usize..to as usize]);
                Operation {
                    sequence,
                    request,
                    start,
                    end: ending.end,
                    answer: ending.instance.map(|instance| (instance, response)),
                }
            },
        )
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct History {
    pub(super) name: String,
    /// How far it has been read.
    pub(super) offset: u64,
    /// The batches that have been read and not yet taken, by first sequence number.
    waiting: BTreeMap<u64, Submitted>,
    client: Option<ClientId>,
    /// The sequence number after the last batch read.
    next: u64,
    /// By the logs, its client waits for nothing below this, and nothing below it runs any more.
    pub(super) floor: u64,
    /// Nothing more is read from it: it is damaged, or its proposer has ended.
    pub(super) is_broken: bool,
    pub(super) is_finished: bool,
    /// Nothing at the end.
    #[serde(skip)]
    reader: Option<Reader>,
    /// Whether it passes over what was freed.
    #[serde(skip)]
    skips: bool,
}

impl History {
    pub(super) fn new(record: &Record) -> History {
        let mut history = History { name: record.name.clone(), ..History::default() };
        history.attach(record);
        history
    }

    /// For people, who want whatever is left of it.
    pub(crate) fn browse(record: &Record) -> History {
        History { skips: record.is_thinned, ..History::new(record) }
    }

    /// Goes on in the record as it is now.
    pub(super) fn attach(&mut self, record: &Record) {
        let reader = Reader::new(record.medium.clone(), HISTORY, self.offset);
        self.reader = (!self.is_broken && !self.is_finished).then_some(reader);
    }

    /// Whose history it is, unless it is empty.
    pub(super) fn client(&mut self) -> Result<Option<ClientId>, RecordError> {
        while self.client.is_none() && self.read()? {}
        Ok(self.client)
    }

    /// Reads one record. Returns false at the end, which any error is too.
    fn read(&mut self) -> Result<bool, RecordError> {
        let Some(mut reader) = self.reader.take() else { return Ok(false) };
        let offset = reader.offset();
        let read = match reader.next(Event::parse) {
            // In a history that is browsed, the start of a batch may be gone.
            Ok(Some(event)) => self
                .note(event, offset)
                .or(self.skips.then_some(()))
                .map(|()| true)
                .ok_or(RecordError::Damaged(offset)),
            Ok(None) => Ok(false),
            Err(RecordError::Gone(_, next)) if self.skips => {
                reader.seek(next);
                self.waiting.retain(|_, batch| batch.open == 0);
                Ok(true)
            }
            Err(error) => Err(error),
        };
        (self.offset, self.is_broken) = (reader.offset(), read.is_err());
        self.reader = matches!(read, Ok(true)).then_some(reader);
        read
    }

    /// Gives nothing if the event makes no sense here.
    fn note(&mut self, event: Event<'_>, offset: u64) -> Option<()> {
        let (starts, value) = match event {
            Event::Begin { starts, value } => (starts, value),
            Event::Acknowledged { sequence, count, end, instance, responses } => {
                return close(
                    &mut self.waiting,
                    sequence,
                    count,
                    end,
                    Some((instance, responses, offset)),
                );
            }
            Event::Unknown { sequence, end } => {
                return close(&mut self.waiting, sequence, 1, end, None);
            }
        };
        let Batch { client, first, count, requests, .. } = Batch::parse(value)?;
        let counted: usize = starts.iter().map(|(count, _)| usize::from(*count)).sum();
        let follows = first == self.next || self.skips;
        (counted == count && follows && *self.client.get_or_insert(client) == client).then(|| {
            self.next = first + count as u64;
            self.put_back(Submitted {
                client,
                first,
                requests: requests.0.to_vec(),
                starts,
                endings: vec![Ending::default(); count],
                responses: Vec::new(),
                open: count,
                owed: None,
                acknowledged_at: None,
            });
        })
    }

    pub(super) fn put_back(&mut self, submitted: Submitted) {
        self.waiting.insert(submitted.first, submitted);
    }

    /// Reads on to `offset`, or the end.
    pub(super) fn read_to(&mut self, offset: u64) -> Result<(), RecordError> {
        while self.offset < offset && self.read()? {}
        Ok(())
    }

    /// Removes the batches of which there is no more to learn.
    pub(super) fn take_settled(&mut self) -> Vec<Submitted> {
        let is_finished = self.is_finished;
        let is_settled = |first: &u64, batch: &mut Submitted| {
            (batch.open == 0 || is_finished) && (*first < self.floor || batch.owed.is_some())
        };
        self.waiting.extract_if(.., is_settled).map(|(_, batch)| batch).collect()
    }

    /// Removes the batch that starts at `first`, with all that the history says of it.
    pub(super) fn take(&mut self, first: u64) -> Result<Option<Submitted>, RecordError> {
        while self.waiting.get(&first).map_or(self.next <= first, |batch| batch.open > 0)
            && self.read()?
        {}
        Ok(self.waiting.remove(&first))
    }

    /// Removes the earliest batch that is left, reading no further than `size`: past it, a
    /// running lab would keep this going for ever.
    pub(crate) fn take_next(&mut self, size: u64) -> Result<Option<Submitted>, RecordError> {
        let unfinished =
            |this: &History| this.waiting.values().next().is_none_or(|batch| batch.open > 0);
        while unfinished(self) && self.offset < size && self.read()? {}
        Ok(self.waiting.pop_first().map(|(_, batch)| batch))
    }
}

/// Ends `count` open requests. Gives nothing if there are no such requests.
fn close(
    waiting: &mut BTreeMap<u64, Submitted>,
    sequence: u64,
    count: u16,
    end: Time,
    answer: Option<(Instance, &[u8], u64)>,
) -> Option<()> {
    let (first, batch) = waiting.range_mut(..=sequence).next_back()?;
    let endings = batch
        .endings
        .get_mut(usize::try_from(sequence - first).ok()?..)?
        .get_mut(..count.into())?;
    let mut responses = answer
        .map(|(_, responses, _)| responses)
        .filter(|responses| !responses.is_empty())
        .map(Items);
    for ending in endings {
        let from = batch.responses.len() as u32;
        if let Some(responses) = &mut responses {
            batch.responses.extend_from_slice(responses.next()?);
        }
        let response = responses.is_some().then_some((from, batch.responses.len() as u32));
        let earlier = std::mem::replace(
            ending,
            Ending { end: Some(end), instance: answer.map(|answer| answer.0), response },
        );
        batch.open -= earlier.end.is_none().then_some(1)?;
    }
    batch.acknowledged_at = batch.acknowledged_at.or(answer.map(|(.., offset)| offset));
    Some(())
}
