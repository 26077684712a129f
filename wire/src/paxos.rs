//! The paper's header, with the widths that a topology gives it.

use serde::{Deserialize, Serialize};

use crate::ids::{Instance, Round};

/// The `msgtype` field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Phase 1A.
    Prepare = 1,
    /// Phase 1B.
    Promise = 2,
    /// Phase 2A.
    Accept = 3,
    /// Phase 2B.
    Vote = 4,
}

/// The fields before the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Header {
    /// `msgtype`.
    pub kind: Kind,
    /// `inst`.
    pub instance: Instance,
    /// `rnd`.
    pub round: Round,
    /// `vrnd`.
    pub vround: Round,
    /// The acceptor id, or 0 where the header has none.
    pub acceptor: u64,
}

impl Header {
    /// A header as a proposer or coordinator sends it.
    pub fn new(kind: Kind, instance: Instance, round: Round) -> Header {
        Header { kind, instance, round, vround: Round(0), acceptor: 0 }
    }

    /// That of a request which is for the acceptors, and passes any coordinator by.
    pub const DIRECT: Header = Header {
        kind: Kind::Accept,
        instance: Instance(0),
        round: Round(0),
        vround: Round(1),
        acceptor: 0,
    };
}

/// The widths of the header's fields. Each is a whole number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// The width of `inst`.
    pub instance_bits: u8,
    /// The width of `rnd` and of `vrnd`.
    pub round_bits: u8,
    /// The width of the acceptor id.
    pub acceptor_id_bits: u8,
    /// The size of the value field.
    pub value_bytes: usize,
    /// Whether every value fills the field.
    pub pad: bool,
}

impl Layout {
    fn widths(&self) -> [usize; 4] {
        [self.instance_bits, self.round_bits, self.round_bits, self.acceptor_id_bits]
            .map(|bits| usize::from(bits / 8).min(8))
    }

    /// Where the value starts.
    pub fn header_len(&self) -> usize {
        1 + self.widths().iter().sum::<usize>()
    }

    /// The last instance. One number is held back at 64 bits, so that "next" always exists.
    pub fn last_instance(&self) -> Instance {
        Instance((u64::MAX >> (64 - self.instance_bits.clamp(1, 64))).min(u64::MAX - 1))
    }

    /// The last term whose two rounds fit.
    pub fn last_term(&self) -> u32 {
        u32::MAX >> (33 - self.round_bits.clamp(2, 32))
    }

    /// The header and value in a UDP payload, if it is a Paxos message of this layout.
    pub fn parse<'a>(&self, payload: &'a [u8]) -> Option<(Header, &'a [u8])> {
        let (head, value) = payload.split_at_checked(self.header_len())?;
        if value.len() > self.value_bytes || (self.pad && value.len() < self.value_bytes) {
            return None;
        }
        let kinds = [Kind::Prepare, Kind::Promise, Kind::Accept, Kind::Vote];
        let kind = *kinds.get(usize::from(head[0]).wrapping_sub(1))?;
        let mut rest = &head[1..];
        let mut field = |width: usize| {
            let bytes = rest.split_off(..width).unwrap_or_default();
            bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
        };
        let [a, b, c, d] = self.widths();
        let [instance, round, vround, acceptor] = [field(a), field(b), field(c), field(d)];
        let (round, vround) = (Round(round as u32), Round(vround as u32));
        Some((Header { kind, instance: Instance(instance), round, vround, acceptor }, value))
    }

    /// Overwrites the header at the start of `payload`, which must have room for one.
    pub fn set_header(&self, payload: &mut [u8], header: &Header) {
        let Header { kind, instance, round, vround, acceptor } = *header;
        payload[0] = kind as u8;
        let mut at = 1;
        let fields = [instance.0, u64::from(round.0), u64::from(vround.0), acceptor];
        for (field, width) in fields.into_iter().zip(self.widths()) {
            // A call of memcpy would cost more than these few bytes.
            for (place, byte) in payload[at..at + width].iter_mut().rev().enumerate() {
                *byte = (field >> (8 * place)) as u8;
            }
            at += width;
        }
    }

    /// Appends a whole message to `bytes`.
    pub fn write(&self, bytes: &mut Vec<u8>, header: &Header, value: &[u8]) {
        let start = bytes.len();
        bytes.resize(start + self.header_len(), 0);
        self.set_header(&mut bytes[start..], header);
        bytes.extend_from_slice(value);
        if self.pad {
            bytes.resize(start + self.header_len() + self.value_bytes, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEMO: Layout = Layout {
        instance_bits: 16,
        round_bits: 8,
        acceptor_id_bits: 64,
        value_bytes: 3,
        pad: true,
    };

    #[test]
    fn the_header_is_the_papers() {
        let header = Header {
            vround: Round(6),
            acceptor: 2,
            ..Header::new(Kind::Vote, Instance(258), Round(8))
        };
        let mut bytes = Vec::new();
        DEMO.write(&mut bytes, &header, b"v");
        assert_eq!(bytes, [4, 1, 2, 8, 6, 0, 0, 0, 0, 0, 0, 0, 2, b'v', 0, 0]);
        assert_eq!(DEMO.parse(&bytes), Some((header, &b"v\0\0"[..])));
        assert_eq!(DEMO.parse(&bytes[..15]), None);
        assert!(Layout { pad: false, ..DEMO }.parse(&bytes[..15]).is_some());
    }

    #[test]
    fn eight_bits_hold_127_terms() {
        assert_eq!((DEMO.last_term(), DEMO.last_instance()), (127, Instance(65535)));
    }
}
