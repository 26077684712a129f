//! Ethernet, IPv4 and UDP, as far as the lab uses them: no options and no fragments.

use std::net::Ipv4Addr;
use std::ops::Range;

use crate::ids::NodeId;

/// The multicast group of Paxos messages.
pub const GROUP: Ipv4Addr = Ipv4Addr::new(224, 3, 29, 72);
const GROUP_MAC: [u8; 6] = [0x01, 0x00, 0x5e, 3, 29, 72];
/// The UDP port of Paxos messages.
pub const PAXOS_PORT: u16 = 34952;
/// The length of an Ethernet header.
pub const ETHERNET_LEN: usize = 14;
/// Where the UDP payload starts.
pub const HEADERS_LEN: usize = 42;

const DESTINATION_MAC: Range<usize> = 0..6;
const SOURCE_MAC: Range<usize> = 6..12;
const ETHER_TYPE: usize = 12;
const IP_HEADER: Range<usize> = 14..34;
const IP_LENGTH: usize = 16;
const IP_FRAGMENT: usize = 20;
const IP_TTL: usize = 22;
const IP_PROTOCOL: usize = 23;
const IP_CHECKSUM: usize = 24;
const SOURCE_IP: usize = 26;
const DESTINATION_IP: usize = 30;
const SOURCE_PORT: usize = 34;
const DESTINATION_PORT: usize = 36;
const UDP_LENGTH: usize = 38;
const UDP_CHECKSUM: usize = 40;

/// The part of a node that a control message is for. Each has its own UDP port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// The CPU of a switch, and the router of any node.
    Agent = 34953,
    /// A learner.
    Learner = 34954,
    /// A proposer.
    Proposer = 34955,
}

impl Part {
    /// The part that listens on `port`.
    pub fn from_port(port: u16) -> Option<Part> {
        [Part::Agent, Part::Learner, Part::Proposer].into_iter().find(|part| *part as u16 == port)
    }
}

/// Where a frame is addressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// The Paxos multicast group.
    Group,
    /// The node `to`, by way of the switch `via`, which is `to` itself on a plain route.
    Node {
        /// The addressee.
        to: NodeId,
        /// The node whose hardware address the frame bears.
        via: NodeId,
    },
}

/// A checked view of a UDP frame.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// The source address.
    pub source: Ipv4Addr,
    /// The destination address.
    pub destination: Ipv4Addr,
    /// The source port.
    pub source_port: u16,
    /// The destination port.
    pub port: u16,
    /// The UDP payload, without Ethernet padding.
    pub payload: &'a [u8],
}

fn word(frame: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([frame[at], frame[at + 1]])
}

fn set_word(frame: &mut [u8], at: usize, value: u16) {
    frame[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

fn address(frame: &[u8], at: usize) -> Ipv4Addr {
    Ipv4Addr::new(frame[at], frame[at + 1], frame[at + 2], frame[at + 3])
}

/// How far a VLAN tag moves the header of an IPv4 frame. Nothing for any other frame.
fn ip_shift(frame: &[u8]) -> Option<usize> {
    let is_tagged =
        frame.len() >= ETHERNET_LEN && [0x8100, 0x88a8].contains(&word(frame, ETHER_TYPE));
    let shift = if is_tagged { 4 } else { 0 };
    (frame.len() >= IP_HEADER.end + shift && word(frame, ETHER_TYPE + shift) == 0x0800)
        .then_some(shift)
}

/// The destination address of any IPv4 frame.
pub fn destination_ip(frame: &[u8]) -> Option<Ipv4Addr> {
    Some(address(frame, DESTINATION_IP + ip_shift(frame)?))
}

impl<'a> Datagram<'a> {
    /// The datagram in `frame`, if it holds a whole one.
    pub fn parse(frame: &'a [u8]) -> Option<Datagram<'a>> {
        let destination = destination_ip(frame)?;
        let plain_udp = frame.len() >= HEADERS_LEN
            && word(frame, ETHER_TYPE) == 0x0800
            && frame[IP_HEADER.start] == 0x45
            && frame[IP_PROTOCOL] == 17
            && word(frame, IP_FRAGMENT) & 0x3fff == 0;
        if !plain_udp {
            return None;
        }
        Some(Datagram {
            source: address(frame, SOURCE_IP),
            destination,
            source_port: word(frame, SOURCE_PORT),
            port: word(frame, DESTINATION_PORT),
            payload: frame
                .get(HEADERS_LEN..IP_HEADER.end + usize::from(word(frame, UDP_LENGTH)))?,
        })
    }
}

/// Headers that lack only what [`rewrite`] fills in.
pub(crate) fn blank_headers(source_port: u16, port: u16) -> [u8; HEADERS_LEN] {
    let mut headers = [0; HEADERS_LEN];
    set_word(&mut headers, ETHER_TYPE, 0x0800);
    headers[IP_HEADER.start] = 0x45;
    set_word(&mut headers, IP_FRAGMENT, 0x4000);
    headers[IP_TTL] = u8::MAX;
    headers[IP_PROTOCOL] = 17;
    set_word(&mut headers, SOURCE_PORT, source_port);
    set_word(&mut headers, DESTINATION_PORT, port);
    headers
}

/// Readdresses a UDP frame that ends with its payload, and sets its lengths and checksums.
///
/// Panics if `frame` is shorter than its headers.
pub fn rewrite(frame: &mut [u8], source: NodeId, target: Target) {
    let (mac, ip) = match target {
        Target::Group => (GROUP_MAC, GROUP),
        Target::Node { to, via } => (via.mac(), to.ip()),
    };
    frame[DESTINATION_MAC].copy_from_slice(&mac);
    frame[SOURCE_MAC].copy_from_slice(&source.mac());
    frame[SOURCE_IP..SOURCE_IP + 4].copy_from_slice(&source.ip().octets());
    frame[DESTINATION_IP..DESTINATION_IP + 4].copy_from_slice(&ip.octets());
    seal(frame, frame.len());
}

/// Sets the lengths and checksums of a UDP frame of `len` bytes that ends with its payload. Only
/// its headers need be in `frame`, and it panics if they are not.
pub fn seal(frame: &mut [u8], len: usize) {
    set_word(frame, IP_LENGTH, (len - IP_HEADER.start) as u16);
    set_word(frame, UDP_LENGTH, (len - IP_HEADER.end) as u16);
    set_word(frame, UDP_CHECKSUM, 0);
    set_word(frame, IP_CHECKSUM, 0);
    let sum: u32 = IP_HEADER.step_by(2).map(|at| u32::from(word(frame, at))).sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    set_word(frame, IP_CHECKSUM, !((sum + (sum >> 16)) as u16));
}

/// Takes one from the TTL of an IPv4 frame. Returns false if none is left, or it has none.
pub fn spend_hop(frame: &mut [u8]) -> bool {
    let Some(shift) = ip_shift(frame).filter(|shift| frame[IP_TTL + shift] > 1) else {
        return false;
    };
    let frame = &mut frame[shift..];
    frame[IP_TTL] -= 1;
    let sum = u32::from(word(frame, IP_CHECKSUM)) + 0x100;
    set_word(frame, IP_CHECKSUM, (sum + u32::from(sum >= 0xffff)) as u16);
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: [u8; 44] = [
        0x01, 0x00, 0x5e, 0x03, 0x1d, 0x48, 0x02, 0x00, 0x0a, 0x00, 0x00, 0x07, 0x08, 0x00, 0x45,
        0x00, 0x00, 0x1e, 0x00, 0x00, 0x40, 0x00, 0xff, 0x11, 0x74, 0x7c, 0x0a, 0x00, 0x00, 0x07,
        0xe0, 0x03, 0x1d, 0x48, 0x88, 0x88, 0x88, 0x88, 0x00, 0x0a, 0x00, 0x00, b'h', b'i',
    ];

    #[test]
    fn writes_these_bytes() {
        let mut frame = [&blank_headers(PAXOS_PORT, PAXOS_PORT)[..], b"hi"].concat();
        rewrite(&mut frame, NodeId(7), Target::Group);
        assert_eq!(frame, FRAME);
    }

    #[test]
    fn a_spent_hop_leaves_the_checksum_right() {
        let mut frame = FRAME;
        for _ in 1..255 {
            assert!(spend_hop(&mut frame));
            let mut afresh = frame;
            rewrite(&mut afresh, NodeId(7), Target::Group);
            assert_eq!(frame, afresh);
        }
        assert!(!spend_hop(&mut frame));
    }

    #[test]
    fn ignores_padding_and_refuses_a_cut_frame() {
        let padded = [&FRAME[..], &[0; 16]].concat();
        assert_eq!(Datagram::parse(&padded).unwrap().payload, b"hi");
        assert!((0..FRAME.len()).all(|len| Datagram::parse(&FRAME[..len]).is_none()));
    }
}
