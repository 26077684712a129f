//! Reads a history as whole operations, holding only those that are still open.

use std::collections::BTreeMap;

use paxlab_hosts::internal::{Event, HISTORY, Reader, RecordError};
use paxlab_wire::internal::{Batch, ClientId, Instance, Items, Time};

use crate::record::records::Record;

/// How one request ended.
#[derive(Clone, Copy, Default)]
struct Ending {
    end: Option<Time>,
    instance: Option<Instance>,
    /// Where its response is in `responses`, unless it equals the request.
    response: Option<(u32, u32)>,
}

/// A batch as its proposer recorded it.
pub(crate) struct Submitted {
    pub(crate) client: ClientId,
    pub(crate) first: u64,
    /// The payloads, as length-prefixed items.
    pub(crate) requests: Vec<u8>,
    starts: Vec<(u16, Time)>,
    endings: Vec<Ending>,
    responses: Vec<u8>,
    open: usize,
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

pub(crate) struct History {
    reader: Reader,
    /// The batches that have been read and not yet taken, by first sequence number.
    waiting: BTreeMap<u64, Submitted>,
    client: Option<ClientId>,
    /// The sequence number after the last batch read.
    next: u64,
    ended: bool,
}

impl History {
    pub(crate) fn new(record: &Record) -> History {
        let reader = Reader::new(record.medium.clone(), HISTORY, 0);
        History { reader, waiting: BTreeMap::new(), client: None, next: 0, ended: false }
    }

    /// Whose history it is, unless it is empty.
    pub(crate) fn client(&mut self) -> Result<Option<ClientId>, RecordError> {
        while self.client.is_none() && self.read()? {}
        Ok(self.client)
    }

    /// Reads one record. Returns false at the end, which any error is too.
    fn read(&mut self) -> Result<bool, RecordError> {
        if std::mem::replace(&mut self.ended, true) {
            return Ok(false);
        }
        let (offset, waiting) = (self.reader.offset(), &mut self.waiting);
        let Some(event) = self.reader.next(Event::parse)? else { return Ok(false) };
        let sense = match event {
            Event::Begin { starts, value } => Batch::parse(value).and_then(|batch| {
                let counted: usize = starts.iter().map(|(count, _)| usize::from(*count)).sum();
                let Batch { client, first, count, requests, .. } = batch;
                (counted == count
                    && first == self.next
                    && *self.client.get_or_insert(client) == client)
                    .then(|| {
                        self.next = first + count as u64;
                        let (requests, endings) =
                            (requests.0.to_vec(), vec![Ending::default(); count]);
                        waiting.insert(
                            first,
                            Submitted {
                                client,
                                first,
                                requests,
                                starts,
                                endings,
                                responses: Vec::new(),
                                open: count,
                                acknowledged_at: None,
                            },
                        );
                    })
            }),
            Event::Acknowledged { sequence, count, end, instance, responses } => {
                close(waiting, sequence, count, end, Some((instance, responses, offset)))
            }
            Event::Unknown { sequence, end } => close(waiting, sequence, 1, end, None),
        };
        sense.ok_or(RecordError::Damaged(offset))?;
        self.ended = false;
        Ok(true)
    }

    /// Removes the batch that starts at `first`, with all that the history says of it.
    pub(crate) fn take(&mut self, first: u64) -> Result<Option<Submitted>, RecordError> {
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
        while unfinished(self) && self.reader.offset() < size && self.read()? {}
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
