//! Makes a received frame what it would be on a wire. The kernel takes a VLAN tag out before any
//! socket sees it, and a veth or a card's receive offload hands over frames that have no checksum
//! yet, or that stand for many TCP segments.

use paxlab_wire::internal::ETHERNET_LEN;

/// Where a VLAN tag belongs, and its length.
pub(crate) const TAG_AT: usize = 12;
pub(crate) const TAG_LEN: usize = 4;
const TCP: u8 = 6;
const UDP: u8 = 17;
const FIN_PSH: u8 = 0x09;
const CWR: u8 = 0x80;

/// The tag that the kernel took out of a frame with this status, if any.
pub(crate) fn vlan_tag(status: u32, protocol: u16, control: u16) -> Option<[u8; TAG_LEN]> {
    (status & libc::TP_STATUS_VLAN_VALID != 0)
        .then(|| (u32::from(protocol) << 16 | u32::from(control)).to_be_bytes())
}

fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    let sum: u64 =
        words.map(|it| u64::from(it[0]) << 8 | u64::from(*it.get(1).unwrap_or(&0))).sum();
    // Ones' complement, in the form that is never zero, since to UDP that means none.
    (0xffff - (sum % 0xffff) as u16).to_be_bytes()
}

/// The protocol of an IPv4 frame with TCP or UDP, where that header starts, and where it ends.
fn transport(frame: &[u8]) -> Option<(u8, usize, usize)> {
    let ip = frame.get(ETHERNET_LEN..ETHERNET_LEN + 20).filter(|_| frame[12..14] == [8, 0])?;
    let start = ETHERNET_LEN + usize::from(ip[0] & 15).max(5) * 4;
    let len = match ip[9] {
        TCP => usize::from(frame.get(start + 12)? >> 4).max(5) * 4,
        UDP => 8,
        _ => return None,
    };
    (start + len <= frame.len()).then_some((ip[9], start, start + len))
}

/// Sets the IP length and both checksums.
fn seal(frame: &mut [u8], protocol: u8, start: usize) {
    let (len, field) = (frame.len(), start + if protocol == TCP { 16 } else { 6 });
    frame[16..18].copy_from_slice(&((len - ETHERNET_LEN) as u16).to_be_bytes());
    frame[24..26].fill(0);
    frame[field..field + 2].fill(0);
    let pseudo = [[0, protocol], ((len - start) as u16).to_be_bytes()];
    let inner = checksum(&[&frame[26..34], pseudo.as_flattened(), &frame[start..]]);
    let outer = checksum(&[&frame[ETHERNET_LEN..start]]);
    frame[field..field + 2].copy_from_slice(&inner);
    frame[24..26].copy_from_slice(&outer);
}

/// Gives `each` the frames that an unfinished one stands for.
pub(crate) fn finish(frame: &[u8], mtu: usize, mut each: impl FnMut(&[u8])) {
    let Some((protocol, start, end)) = transport(frame) else { return each(frame) };
    let (headers, payload) = frame.split_at(end);
    let room = if protocol == TCP { ETHERNET_LEN + mtu - end } else { payload.len() }.max(1);
    for at in (0..payload.len().max(1)).step_by(room) {
        let mut part = [headers, &payload[at..payload.len().min(at + room)]].concat();
        if protocol == TCP {
            let sequence = &mut part[start + 4..start + 8];
            let first = sequence.iter().fold(0, |number, byte| number << 8 | u32::from(*byte));
            sequence.copy_from_slice(&first.wrapping_add(at as u32).to_be_bytes());
            part[start + 13] &= if at + room < payload.len() { !FIN_PSH } else { !0 };
            part[start + 13] &= if at > 0 { !CWR } else { !0 };
        }
        seal(&mut part, protocol, start);
        each(&part);
    }
}
