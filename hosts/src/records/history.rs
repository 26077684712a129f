//! A proposer's history: what it was asked, written before sending, and how each request ended,
//! written before anyone is told. One file holds one client.

use paxlab_wire::internal::{Instance, Time};

use super::{Format, take};

/// The format of histories.
pub const HISTORY: Format = Format { magic: *b"paxlabHI", version: 1 };

/// The name of the history of one boot of the proposer `name`.
pub fn history_name(name: &str, boot: u32) -> String {
    format!("{name}.{boot}.history")
}

/// The proposer and the boot in such a name.
pub fn history_of(record: &str) -> Option<(&str, u32)> {
    let (name, boot) = record.strip_suffix(".history")?.rsplit_once('.')?;
    Some((name, boot.parse().ok()?))
}

/// One record of a history.
#[derive(Clone, Debug, PartialEq)]
pub enum Event<'a> {
    /// A batch was complete.
    Begin {
        /// When its requests were submitted: how many in a row, at what time.
        starts: Vec<(u16, Time)>,
        /// The batch.
        value: &'a [u8],
    },
    /// Consecutive requests were acknowledged.
    Acknowledged {
        /// The sequence number of the first.
        sequence: u64,
        /// How many.
        count: u16,
        /// When.
        end: Time,
        /// Where they ran.
        instance: Instance,
        /// Their responses as length-prefixed items; nothing if each equals its request.
        responses: &'a [u8],
    },
    /// A request timed out.
    Unknown {
        /// Its sequence number.
        sequence: u64,
        /// When.
        end: Time,
    },
}

impl<'a> Event<'a> {
    /// Reads a record's body.
    pub fn parse(mut body: &'a [u8]) -> Option<Event<'a>> {
        let body = &mut body;
        Some(match take::<1>(body)? {
            1 => {
                let runs = 0..take::<2>(body)?;
                let starts = runs.map(|_| Some((take::<2>(body)? as u16, Time(take::<8>(body)?))));
                Event::Begin { starts: starts.collect::<Option<_>>()?, value: body }
            }
            2 => Event::Acknowledged {
                sequence: take::<8>(body)?,
                count: take::<2>(body)? as u16,
                end: Time(take::<8>(body)?),
                instance: Instance(take::<8>(body)?),
                responses: body,
            },
            3 => Event::Unknown { sequence: take::<8>(body)?, end: Time(take::<8>(body)?) },
            _ => return None,
        })
    }

    /// Appends a record's body.
    pub fn write(&self, body: &mut Vec<u8>) {
        match self {
            Event::Begin { starts, value } => {
                body.push(1);
                body.extend((starts.len() as u16).to_le_bytes());
                for (count, start) in starts {
                    body.extend(count.to_le_bytes());
                    body.extend(start.0.to_le_bytes());
                }
                body.extend_from_slice(value);
            }
            Event::Acknowledged { sequence, count, end, instance, responses } => {
                body.push(2);
                body.extend(sequence.to_le_bytes());
                body.extend(count.to_le_bytes());
                body.extend(end.0.to_le_bytes());
                body.extend(instance.0.to_le_bytes());
                body.extend_from_slice(responses);
            }
            Event::Unknown { sequence, end } => {
                body.push(3);
                body.extend(sequence.to_le_bytes());
                body.extend(end.0.to_le_bytes());
            }
        }
    }
}
