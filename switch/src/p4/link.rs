//! The header on the CPU port: `agent_h` in `p4/headers.p4`.

use paxlab_wire::internal::{NodeId, Port};

/// The bytes before each frame on a P4 switch's CPU port.
pub const HEADER_LEN: usize = 59;
/// The width of each field.
pub(crate) const WIDTHS: [usize; 16] = [96, 16, 8, 3, 9, 1, 1, 1, 1, 16, 32, 32, 64, 64, 64, 64];
/// One that is set aside for local experiments.
const ETHER_TYPE: [u8; 2] = [0x88, 0xb5];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Op {
    Send = 1,
    Local,
    Marks,
    Route,
    Control,
    NotLeading,
    WindowFull,
    Answer,
}

/// The registers that steer the pipeline, as they are or as they should be.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Marks {
    pub(crate) copying: bool,
    pub(crate) joined: bool,
    pub(crate) promise: u32,
    /// 0 while the switch does not lead.
    pub(crate) round: u32,
    pub(crate) trim: u64,
    pub(crate) highest_vote: u64,
    pub(crate) next: u64,
    pub(crate) limit: u64,
}

/// What the pipeline knows of one node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Hop {
    /// [`Port::LOCAL`] is the CPU's, and stands for no route.
    pub(crate) port: Port,
    pub(crate) is_detour: bool,
    pub(crate) needs_copy: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Header {
    pub(crate) op: Op,
    pub(crate) hop: Hop,
    pub(crate) node: NodeId,
    pub(crate) marks: Marks,
}

/// A program counts the ports from 1, and the CPU's is 0.
pub(crate) fn number(port: Port) -> u16 {
    port.0.wrapping_add(1)
}

pub(crate) fn port(number: u16) -> Port {
    Port(number.wrapping_sub(1))
}

impl Header {
    pub(crate) fn new(op: Op, port: Port) -> Header {
        let hop = Hop { port, is_detour: false, needs_copy: false };
        Header { op, hop, node: NodeId(0), marks: Marks::default() }
    }

    pub(crate) fn bytes(&self) -> [u8; HEADER_LEN] {
        let Header { op, hop, node, marks } = *self;
        let flags = [hop.is_detour, hop.needs_copy, marks.copying, marks.joined];
        let packed = flags.iter().fold(number(hop.port), |all, flag| all << 1 | u16::from(*flag));
        let mut bytes = [0; HEADER_LEN];
        bytes[12..14].copy_from_slice(&ETHER_TYPE);
        bytes[14] = op as u8;
        bytes[15..19].copy_from_slice([packed, node.0].map(u16::to_be_bytes).as_flattened());
        bytes[19..27]
            .copy_from_slice([marks.promise, marks.round].map(u32::to_be_bytes).as_flattened());
        let instances = [marks.trim, marks.highest_vote, marks.next, marks.limit];
        bytes[27..].copy_from_slice(instances.map(u64::to_be_bytes).as_flattened());
        bytes
    }

    /// The header, and the frame behind it.
    pub(crate) fn parse(bytes: &[u8]) -> Option<(Header, &[u8])> {
        use Op::*;
        let (head, frame) =
            bytes.split_at_checked(HEADER_LEN).filter(|it| it.0[12..14] == ETHER_TYPE)?;
        let ops = [Send, Local, Marks, Route, Control, NotLeading, WindowFull, Answer];
        let op = ops.into_iter().find(|op| *op as u8 == head[14])?;
        let read = |at: usize, len: usize| {
            head[at..at + len].iter().fold(0, |all, byte| all << 8 | u64::from(*byte))
        };
        let packed = read(15, 2) as u16;
        let [is_detour, needs_copy, copying, joined] = [8, 4, 2, 1].map(|bit| packed & bit != 0);
        let [promise, round] = [19, 23].map(|at| read(at, 4) as u32);
        let [trim, highest_vote, next, limit] = [27, 35, 43, 51].map(|at| read(at, 8));
        let marks =
            self::Marks { copying, joined, promise, round, trim, highest_vote, next, limit };
        let hop = Hop { port: port(packed >> 4 & 0x1ff), is_detour, needs_copy };
        Some((Header { op, hop, node: NodeId(read(17, 2) as u16), marks }, frame))
    }
}
