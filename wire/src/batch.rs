//! A value as a batch: consecutive requests of one client.

use std::ops::Range;

use crate::ids::{ClientId, NodeId};

const MAGIC: [u8; 4] = [0xb7, b'P', b'X', 1];
const CLIENT: Range<usize> = 4..12;
const FIRST: Range<usize> = 12..20;
/// How far the client's oldest outstanding number lies below `FIRST`.
const BACKLOG: Range<usize> = 20..24;
const RESPONDER: Range<usize> = 24..26;
const COUNT: Range<usize> = 26..28;
const HEADER_LEN: usize = COUNT.end;

/// What a batch of one request adds to its payload.
pub const BATCH_OVERHEAD: usize = HEADER_LEN + 2;

/// Appends `item` behind its 16-bit length.
pub fn push_item(bytes: &mut Vec<u8>, item: &[u8]) {
    bytes.extend_from_slice(&(item.len() as u16).to_be_bytes());
    bytes.extend_from_slice(item);
}

/// Iterates over what [`push_item`] wrote, and stops at anything cut short.
#[derive(Clone, Copy, Debug)]
pub struct Items<'a>(pub &'a [u8]);

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, rest) = self.0.split_first_chunk()?;
        let (item, rest) = rest.split_at_checked(usize::from(u16::from_be_bytes(*len)))?;
        self.0 = rest;
        Some(item)
    }
}

/// A checked view of a batch.
#[derive(Clone, Copy, Debug)]
pub struct Batch<'a> {
    /// Who sent it.
    pub client: ClientId,
    /// The sequence number of its first request.
    pub first: u64,
    /// The client waits for no request below this number.
    pub oldest: u64,
    /// The one learner that should answer, or all of them.
    pub responder: Option<NodeId>,
    /// The number of requests.
    pub count: usize,
    /// Their payloads.
    pub requests: Items<'a>,
}

impl<'a> Batch<'a> {
    /// The batch in `value`. Anything else, the no-op included, gives `None`.
    pub fn parse(value: &'a [u8]) -> Option<Batch<'a>> {
        let (head, body) = value.split_at_checked(HEADER_LEN)?;
        let field = |at: Range<usize>| head[at].iter().fold(0, |n, byte| n << 8 | u64::from(*byte));
        let (first, count) = (field(FIRST), field(COUNT) as usize);
        if !head.starts_with(&MAGIC) || first.checked_add(count as u64).is_none() {
            return None;
        }
        let mut rest = Items(body);
        rest.nth(count.checked_sub(1)?)?;
        if rest.0.iter().fold(0, |any, byte| any | byte) != 0 {
            return None;
        }
        Some(Batch {
            client: ClientId(field(CLIENT)),
            first,
            oldest: first.saturating_sub(field(BACKLOG)),
            responder: Some(NodeId(field(RESPONDER) as u16)).filter(|node| node.0 != 0),
            count,
            requests: Items(&body[..body.len() - rest.0.len()]),
        })
    }

    /// The part of `value`, from which it was parsed, that is no padding.
    pub fn unpadded(&self, value: &'a [u8]) -> &'a [u8] {
        &value[..HEADER_LEN + self.requests.0.len()]
    }

    /// Whether `value` is the empty batch, whatever the size of the value field.
    pub fn is_noop(value: &[u8], value_bytes: usize) -> bool {
        value.strip_prefix(noop(value_bytes)).is_some_and(|rest| rest.iter().all(|byte| *byte == 0))
    }
}

/// The empty batch, without its trailing zeros.
pub fn noop(value_bytes: usize) -> &'static [u8] {
    &MAGIC[..value_bytes.min(MAGIC.len())]
}

/// `value` without padding, where it is known to be padding.
pub fn canonical(value: &[u8], value_bytes: usize) -> &[u8] {
    match Batch::parse(value) {
        Some(batch) => batch.unpadded(value),
        None if Batch::is_noop(value, value_bytes) => noop(value_bytes),
        None => value,
    }
}

/// A batch that a proposer is filling or sending.
#[derive(Debug)]
pub struct BatchBuilder {
    bytes: Vec<u8>,
    first: u64,
    count: u16,
}

impl BatchBuilder {
    /// An empty batch whose first request will have the number `first`.
    pub fn new(client: ClientId, first: u64, capacity: usize) -> BatchBuilder {
        let mut bytes = Vec::with_capacity(capacity);
        bytes.resize(HEADER_LEN, 0);
        bytes[..MAGIC.len()].copy_from_slice(&MAGIC);
        bytes[CLIENT].copy_from_slice(&client.0.to_be_bytes());
        bytes[FIRST].copy_from_slice(&first.to_be_bytes());
        BatchBuilder { bytes, first, count: 0 }
    }

    /// The number of its first request.
    pub fn first(&self) -> u64 {
        self.first
    }

    /// Whether `payload` still fits in a value of `value_bytes`.
    #[inline]
    pub fn fits(&self, payload: &[u8], value_bytes: usize) -> bool {
        self.bytes.len() + 2 + payload.len() <= value_bytes
    }

    /// Adds a request that [fits](BatchBuilder::fits).
    #[inline]
    pub fn push(&mut self, payload: &[u8]) {
        push_item(&mut self.bytes, payload);
        self.count += 1;
        self.bytes[COUNT].copy_from_slice(&self.count.to_be_bytes());
    }

    /// Sets the two fields that may differ from one attempt to the next.
    pub fn prepare(&mut self, oldest: u64, responder: Option<NodeId>) {
        // Overstating `oldest` could only make a request time out; it never runs one twice.
        let backlog = u32::try_from(self.first.saturating_sub(oldest)).unwrap_or(u32::MAX);
        self.bytes[BACKLOG].copy_from_slice(&backlog.to_be_bytes());
        self.bytes[RESPONDER].copy_from_slice(&responder.map_or(0, |node| node.0).to_be_bytes());
    }

    /// The encoded value.
    pub fn value(&self) -> &[u8] {
        &self.bytes
    }

    /// The payloads so far.
    pub fn requests(&self) -> Items<'_> {
        Items(&self.bytes[HEADER_LEN..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: &[u8] =
        b"\xb7PX\x01\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0\x05\0\0\0\x02\0\x06\0\x02\0\x02a\0\0\0";

    #[test]
    fn writes_these_bytes() {
        let mut batch = BatchBuilder::new(ClientId(9), 5, 64);
        batch.push(b"a\0");
        batch.push(b"");
        batch.prepare(3, Some(NodeId(6)));
        assert_eq!(batch.value(), BYTES);
    }

    #[test]
    fn padding_differs_from_trailing_nuls() {
        let padded = [BYTES, &[0; 9]].concat();
        let batch = Batch::parse(&padded).unwrap();
        assert_eq!(batch.requests.collect::<Vec<_>>(), [&b"a\0"[..], b""]);
        assert_eq!((batch.first, batch.oldest), (5, 3));
        assert_eq!(canonical(&padded, 64), BYTES);
    }

    #[test]
    fn anything_else_is_opaque() {
        assert!((0..BYTES.len()).all(|len| Batch::parse(&BYTES[..len]).is_none()));
        assert!(Batch::parse(&[BYTES, &[1]].concat()).is_none());
        assert!(Batch::is_noop(b"\xb7PX\x01\0\0", 6) && !Batch::is_noop(&[0; 6], 6));
    }
}
