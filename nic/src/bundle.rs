//! A run of like datagrams as one frame, by UDP segmentation offload. The kernel's work is mostly
//! for each frame, so that moves several times as many. An interface that has the offload off
//! gets the datagrams one by one, since the kernel then cuts the frame up itself.

use paxlab_wire::internal::{Datagram, HEADERS_LEN, seal};

/// The length of `struct virtio_net_hdr`, which then comes before every frame on a socket.
pub(crate) const PREFIX_LEN: usize = 10;
const NEEDS_CHECKSUM: u8 = 1;
const UDP_SEGMENTS: u8 = 5;
const ADDRESSES_AT: usize = 26;
const UDP_AT: usize = 34;
/// The kernel's limits on one frame.
const MOST_DATAGRAMS: usize = 64;
pub(crate) const MOST_PAYLOAD: usize = 65_507;
/// Longer frames gain less than the second copy of a bundle costs.
const LONGEST_MEMBER: usize = 9 << 10;

/// The frames that go out as one. They have the same headers, and so the same length.
pub(crate) struct Bundle<'a> {
    pub(crate) interface: u32,
    pub(crate) first: &'a [u8],
    /// The payloads of the others.
    pub(crate) rest: Vec<&'a [u8]>,
}

/// Whether it is a datagram that [`cut`] would give back byte for byte. A P4 program may send any other.
fn is_sealed(frame: &[u8]) -> bool {
    let Some(mut headers) = frame.first_chunk::<HEADERS_LEN>().copied() else { return false };
    seal(&mut headers, frame.len());
    Datagram::parse(frame).is_some() && frame.starts_with(&headers)
}

impl<'a> Bundle<'a> {
    fn takes(&self, frame: &[u8], most_payload: usize) -> bool {
        let (count, len) = (self.rest.len() + 2, frame.len());
        len == self.first.len()
            && (HEADERS_LEN + 1..=LONGEST_MEMBER).contains(&len)
            && count <= MOST_DATAGRAMS
            && count * (len - HEADERS_LEN) <= most_payload
            && frame[..HEADERS_LEN] == self.first[..HEADERS_LEN]
            && (count > 2 || is_sealed(frame))
    }

    /// Puts like frames together, and keeps the order on each interface.
    pub(crate) fn gather(
        frames: impl Iterator<Item = (u32, &'a [u8])>,
        most_payload: usize,
    ) -> Vec<Bundle<'a>> {
        let mut bundles: Vec<Bundle<'a>> = Vec::new();
        for (interface, frame) in frames {
            // Only a little way back, or a switch with many ports would take quadratic time.
            let last = bundles.iter_mut().rev().take(16).find(|it| it.interface == interface);
            match last.filter(|last| last.takes(frame, most_payload)) {
                Some(last) => last.rest.push(&frame[HEADERS_LEN..]),
                None => bundles.push(Bundle { interface, first: frame, rest: Vec::new() }),
            }
        }
        bundles
    }

    /// The prefix and the headers of a bundle of several.
    pub(crate) fn head(&self) -> [u8; PREFIX_LEN + HEADERS_LEN] {
        let (mut head, each) = ([0; PREFIX_LEN + HEADERS_LEN], self.first.len() - HEADERS_LEN);
        let (prefix, headers) = head.split_at_mut(PREFIX_LEN);
        let fields = [HEADERS_LEN, each, UDP_AT, 6].map(|field| (field as u16).to_ne_bytes());
        prefix[..2].copy_from_slice(&[NEEDS_CHECKSUM, UDP_SEGMENTS]);
        prefix[2..].copy_from_slice(fields.as_flattened());
        headers.copy_from_slice(&self.first[..HEADERS_LEN]);
        let udp_len = 8 + each * (1 + self.rest.len());
        seal(headers, UDP_AT + udp_len);
        // The kernel finishes the UDP checksum from that of the pseudo-header.
        let words = headers[ADDRESSES_AT..UDP_AT].chunks(2);
        let addresses: usize = words.map(|it| usize::from(it[0]) << 8 | usize::from(it[1])).sum();
        let pseudo = (addresses + 17 + udp_len - 1) % 0xffff + 1;
        headers[UDP_AT + 6..].copy_from_slice(&(pseudo as u16).to_be_bytes());
        head
    }
}

/// The payload of each datagram, if the frame after this prefix stands for several.
pub(crate) fn member_len(prefix: &[u8]) -> Option<usize> {
    let len = usize::from(u16::from_ne_bytes([*prefix.get(4)?, *prefix.get(5)?]));
    (prefix[1] == UDP_SEGMENTS && len > 0).then_some(len)
}

/// Gives `each` the frames that `bundle` stands for. Each one's headers are written over the end of
/// the one before, so no payload is copied.
pub(crate) fn cut(bundle: &mut [u8], member_len: usize, mut each: impl FnMut(&[u8])) {
    let headers = bundle.first_chunk::<HEADERS_LEN>().filter(|_| Datagram::parse(bundle).is_some());
    let Some(mut headers) = headers.copied() else { return each(bundle) };
    let (len, mut sealed) = (bundle.len(), 0);
    for start in (0..len - HEADERS_LEN).step_by(member_len) {
        let frame = &mut bundle[start..len.min(start + HEADERS_LEN + member_len)];
        if std::mem::replace(&mut sealed, frame.len()) != frame.len() {
            seal(&mut headers, frame.len());
        }
        frame[..HEADERS_LEN].copy_from_slice(&headers);
        each(frame);
    }
}

#[cfg(test)]
mod tests {
    use paxlab_wire::internal::{NodeId, Outbox, Port, Target};

    use super::*;

    #[test]
    fn a_frame_that_cutting_would_change_goes_alone() {
        let mut out = Outbox::default();
        out.udp(&[Port(0)], NodeId(1), Target::Group, (1, 2), |bytes| bytes.extend(b"value"));
        let sealed = out.frames().next().unwrap().1;
        let count = |frame: &[u8]| Bundle::gather([(1, frame); 3].into_iter(), MOST_PAYLOAD).len();
        assert_eq!(count(sealed), 1);
        // The lengths and checksums of IP and UDP.
        for at in [17, 25, 39, 41] {
            let mut odd = sealed.to_vec();
            odd[at] ^= 1;
            assert_eq!(count(&odd), 3, "byte {at}");
        }
    }

    #[test]
    fn each_interface_gets_the_same_frames_in_the_same_order() {
        let (mut out, mut rng) = (Outbox::default(), 7_u32);
        for number in 0..5000_u32 {
            rng = rng.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            let len =
                if rng >> 24 < 8 { rng >> 8 & 0x3fff } else { [1, 1030][number as usize / 2500] };
            out.udp(&[Port(number as u16 % 3)], NodeId(1), Target::Group, (1, 2), |bytes| {
                bytes.extend((0..len).map(|at| (at + number) as u8));
            });
        }
        let mut sent = Vec::from_iter(out.frames().map(|(port, frame)| (u32::from(port.0), frame)));
        let (bundles, mut got) = (Bundle::gather(sent.iter().copied(), MOST_PAYLOAD), Vec::new());
        assert!(bundles.len() < sent.len() / 8);
        for bundle @ Bundle { interface, first, rest } in &bundles {
            if rest.is_empty() {
                got.push((*interface, first.to_vec()));
                continue;
            }
            let mut whole = [&bundle.head(), &first[HEADERS_LEN..], &rest.concat()].concat();
            let (prefix, frame) = whole.split_at_mut(PREFIX_LEN);
            cut(frame, member_len(prefix).unwrap(), |it| got.push((*interface, it.to_vec())));
        }
        sent.sort_by_key(|it| it.0);
        got.sort_by_key(|it| it.0);
        assert!(got.iter().map(|(interface, frame)| (*interface, &frame[..])).eq(sent));
    }
}
