//! Receiving through memory that is shared with the kernel (`PACKET_RX_RING`). It takes no system
//! call for each frame, and its size does not depend on `net.core.rmem_max`.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::{io, slice};

use memmap2::{MmapOptions, MmapRaw};
use paxlab_wire::internal::HEADERS_LEN;

use crate::bundle;
use crate::offload::{self, TAG_AT};
use crate::socket::{PacketSocket, Traffic};

/// The most frames that are handled before the node sends and looks at its timers.
const BURST: usize = 64;
const BLOCK_BYTES: usize = 256 << 10;
/// A ring has between these many slots, or fewer if they would take more than this many blocks.
const FEWEST_SLOTS: usize = 2 * BURST;
const SLOTS: usize = 1024;
const MOST_BLOCKS: usize = 32;
/// The kernel's header, the link address, a bundle's prefix, and an Ethernet header with a VLAN tag.
const SLOT_OVERHEAD: usize = 106;
const ADDRESS_AT: usize = size_of::<libc::tpacket2_hdr>().next_multiple_of(libc::TPACKET_ALIGNMENT);

/// The receiving side of a socket.
pub struct Ring {
    socket: PacketSocket,
    mtu: usize,
    memory: MmapRaw,
    slot_bytes: usize,
    slots: usize,
    next: usize,
    /// For a frame that no slot holds, or that must be cut up.
    room: Vec<u8>,
    /// How many datagrams have come behind another in one frame.
    pub(crate) bundled: u64,
    /// How many frames were too long for a slot, and found the socket's buffer full.
    pub(crate) truncated: u64,
}

/// Frames that have arrived. Their slots go back to the kernel when this is dropped.
pub struct Burst<'a> {
    ring: &'a mut Ring,
    /// How many there are.
    pub len: usize,
}

/// The bytes of a slot, the slots in a block, and the blocks.
fn layout(mtu: usize, slots: usize) -> (usize, usize, usize) {
    let slot_bytes = (SLOT_OVERHEAD + mtu).next_multiple_of(64);
    let per_block = BLOCK_BYTES / slot_bytes;
    (slot_bytes, per_block, slots.div_ceil(per_block).min(MOST_BLOCKS))
}

/// How many frames can wait for a switch or a learner before the kernel drops one.
pub fn ring_capacity(mtu: usize) -> usize {
    let (_, per_block, blocks) = layout(mtu, SLOTS);
    per_block * blocks
}

impl Ring {
    /// Opens a socket, on one interface or (0) on all, that receives frames of up to `mtu` bytes
    /// of IP into a ring. One that gets only a `share` of the lab's traffic gets a smaller ring.
    pub fn open(traffic: Traffic, interface: u32, mtu: usize, share: f64) -> io::Result<Ring> {
        Ring::on(PacketSocket::unbound()?, traffic, interface, mtu, share)
    }

    /// The same on a socket that is not bound yet.
    pub(crate) fn on(
        socket: PacketSocket,
        traffic: Traffic,
        interface: u32,
        mtu: usize,
        share: f64,
    ) -> io::Result<Ring> {
        let slots = ((SLOTS as f64 * share) as usize).clamp(FEWEST_SLOTS, SLOTS);
        let (slot_bytes, per_block, blocks) = layout(mtu.max(socket.slot_need()), slots);
        let request = libc::tpacket_req {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: blocks as u32,
            tp_frame_size: slot_bytes as u32,
            tp_frame_nr: (blocks * per_block) as u32,
        };
        socket.set(
            libc::SOL_PACKET,
            libc::PACKET_VERSION,
            &(libc::tpacket_versions::TPACKET_V2 as libc::c_int),
        )?;
        // A frame that no slot can hold is then also queued on the socket, whole.
        socket.set(libc::SOL_PACKET, libc::PACKET_COPY_THRESH, &1)?;
        socket.set(libc::SOL_PACKET, libc::PACKET_RX_RING, &request)?;
        let memory =
            MmapOptions::new().len(blocks * BLOCK_BYTES).map_raw(socket.as_fd().as_raw_fd())?;
        let socket = socket.bind(traffic, interface)?;
        Ok(Ring {
            socket,
            mtu,
            memory,
            slot_bytes,
            slots: blocks * per_block,
            next: 0,
            room: Vec::new(),
            bundled: 0,
            truncated: 0,
        })
    }

    /// For sending, and for waiting on.
    pub fn socket(&self) -> &PacketSocket {
        &self.socket
    }

    /// The start of the slot `ahead` of the next one.
    fn slot(&self, ahead: usize) -> *mut u8 {
        let (index, per_block) = ((self.next + ahead) % self.slots, BLOCK_BYTES / self.slot_bytes);
        self.memory
            .as_mut_ptr()
            .wrapping_add(index / per_block * BLOCK_BYTES + index % per_block * self.slot_bytes)
    }

    fn status(&self, ahead: usize) -> &AtomicU32 {
        // SAFETY: a slot lies in the mapping, is aligned, and starts with its status word.
        unsafe { AtomicU32::from_ptr(self.slot(ahead).cast()) }
    }

    fn is_filled(&self, ahead: usize) -> bool {
        self.status(ahead).load(Acquire) & libc::TP_STATUS_USER != 0
    }

    /// Whether a frame is waiting.
    pub fn has_frames(&self) -> bool {
        self.is_filled(0)
    }

    /// The frames that are waiting, if any. The socket reads as ready until they are dropped.
    pub fn receive(&mut self) -> Burst<'_> {
        Burst { len: (0..BURST).take_while(|ahead| self.is_filled(*ahead)).count(), ring: self }
    }
}

impl Burst<'_> {
    /// Gives `each` every frame as it would be on a wire, with the index of its interface.
    pub fn for_each(self, mut each: impl FnMut(u32, &[u8])) {
        let prefix_len = self.ring.socket.prefix_len();
        for ahead in 0..self.len {
            let slot = self.ring.slot(ahead);
            // SAFETY: the kernel has written these three into the slot, and leaves it alone until
            // its status is reset, which takes the end of this borrow.
            let (header, address, (prefix, frame)) = unsafe {
                let header = slot.cast::<libc::tpacket2_hdr>().read();
                let address = slot.add(ADDRESS_AT).cast::<libc::sockaddr_ll>().read();
                let start = slot.add(usize::from(header.tp_mac) - prefix_len);
                let bytes = slice::from_raw_parts(start, prefix_len + header.tp_snaplen as usize);
                (header, address, bytes.split_at(prefix_len))
            };
            let (status, interface) = (header.tp_status, address.sll_ifindex as u32);
            let tag = offload::vlan_tag(status, header.tp_vlan_tpid, header.tp_vlan_tci);
            let mut tagged = |frame: &[u8]| match tag.zip(frame.split_at_checked(TAG_AT)) {
                Some((tag, (addresses, rest))) => {
                    each(interface, &[addresses, &tag, rest].concat())
                }
                None => each(interface, frame),
            };
            let Ring { socket, room, mtu, bundled, truncated, .. } = &mut *self.ring;
            let (len, member_len) = (header.tp_len as usize, bundle::member_len(prefix));
            let mut copy =
                (status & libc::TP_STATUS_COPY != 0).then(|| socket.receive_one(len, room));
            let whole = copy.as_deref().unwrap_or(frame);
            match member_len {
                _ if whole.len() < len => *truncated += 1,
                Some(member_len) => {
                    *bundled += (len.saturating_sub(HEADERS_LEN + 1) / member_len) as u64;
                    match &mut copy {
                        Some(copy) => bundle::cut(copy, member_len, tagged),
                        None => bundle::cut(&mut frame.to_vec(), member_len, tagged),
                    }
                }
                None if status & libc::TP_STATUS_CSUMNOTREADY != 0 => {
                    offload::finish(whole, *mtu, tagged)
                }
                None => tagged(whole),
            }
        }
    }

    /// Whether more frames may be waiting behind these.
    pub fn is_full(&self) -> bool {
        self.len == BURST
    }
}

impl Drop for Burst<'_> {
    fn drop(&mut self) {
        (0..self.len)
            .for_each(|ahead| self.ring.status(ahead).store(libc::TP_STATUS_KERNEL, Release));
        self.ring.next = (self.ring.next + self.len) % self.ring.slots;
    }
}
