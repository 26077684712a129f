//! Receiving many frames with one system call, for those that watch or shape links.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;
use std::{io, ptr};

use nix::errno::Errno;

use crate::bundle::{PREFIX_LEN, cut, member_len};
use crate::offload::{TAG_AT, TAG_LEN, vlan_tag};
use crate::socket::{PacketSocket, link_address, message};

const BURST: usize = 64;

/// Aligned room for a frame's timestamp and its VLAN tag.
type Control = [u64; 10];

/// Room for one burst of received frames.
pub struct Inbox {
    frame_len: usize,
    /// How many bytes came before each frame of the last burst.
    prefix_len: usize,
    filled: usize,
    bytes: Vec<u8>,
    addresses: Vec<libc::sockaddr_ll>,
    _vectors: Vec<libc::iovec>,
    messages: Vec<libc::mmsghdr>,
    controls: Vec<Control>,
}

impl Inbox {
    /// An inbox for frames of up to `mtu` bytes of IP.
    pub fn new(mtu: usize) -> Inbox {
        let frame_len = PREFIX_LEN + mtu + 18 + TAG_LEN;
        let mut bytes = vec![0_u8; BURST * frame_len];
        let mut addresses = vec![link_address(0, 0); BURST];
        let mut vectors: Vec<libc::iovec> = (bytes.chunks_mut(frame_len))
            .map(|room| libc::iovec {
                iov_base: room.as_mut_ptr().cast(),
                iov_len: frame_len - TAG_LEN,
            })
            .collect();
        let messages = addresses.iter_mut().zip(&mut vectors).map(|(a, v)| message(a, v)).collect();
        let controls = vec![Control::default(); BURST];
        Inbox {
            frame_len,
            prefix_len: 0,
            filled: 0,
            bytes,
            addresses,
            _vectors: vectors,
            messages,
            controls,
        }
    }

    /// Takes the frames that are waiting, if any, with their VLAN tags back in place.
    pub fn fill(&mut self, socket: &PacketSocket) -> io::Result<()> {
        // The kernel overwrites the length.
        for (message, control) in self.messages.iter_mut().zip(&mut self.controls) {
            message.msg_hdr.msg_control = ptr::from_mut(control).cast();
            message.msg_hdr.msg_controllen = size_of::<Control>() as _;
        }
        let (fd, messages) = (socket.as_fd().as_raw_fd(), self.messages.as_mut_ptr());
        // SAFETY: each message points into buffers that the inbox owns and never moves.
        let got = unsafe { libc::recvmmsg(fd, messages, BURST as _, 0, ptr::null_mut()) };
        self.prefix_len = socket.prefix_len();
        self.filled = match Errno::result(got) {
            Ok(got) => got as usize,
            Err(Errno::EAGAIN | Errno::EINTR | Errno::ENETDOWN) => 0,
            Err(errno) => return Err(errno.into()),
        };
        for at in 0..self.filled {
            let about =
                self.control::<libc::tpacket_auxdata>(at, libc::SOL_PACKET, libc::PACKET_AUXDATA);
            if let Some(tag) =
                about.and_then(|it| vlan_tag(it.tp_status, it.tp_vlan_tpid, it.tp_vlan_tci))
            {
                self.messages[at].msg_len += TAG_LEN as u32;
                let rest = &mut self.bytes[at * self.frame_len..]
                    [self.prefix_len + TAG_AT..self.messages[at].msg_len as usize];
                rest.rotate_right(TAG_LEN);
                rest[..TAG_LEN].copy_from_slice(&tag);
            }
        }
        Ok(())
    }

    /// A frame's control message of this kind. `T` is its struct, which is made of integers.
    fn control<T>(&self, at: usize, level: libc::c_int, kind: libc::c_int) -> Option<T> {
        let message = &self.messages[at].msg_hdr;
        // SAFETY: the kernel has filled the control buffer, which has room for all that it was
        // asked for, and the macros stay within it.
        unsafe {
            let first = libc::CMSG_FIRSTHDR(message).as_ref();
            std::iter::successors(first, |it| libc::CMSG_NXTHDR(message, *it).as_ref())
                .find(|it| (it.cmsg_level, it.cmsg_type) == (level, kind))
                .map(|it| libc::CMSG_DATA(it).cast::<T>().read_unaligned())
        }
    }

    /// When each frame of the last burst arrived, since the Unix epoch, if the socket notes that.
    pub fn times(&self) -> impl Iterator<Item = Duration> {
        (0..self.filled).map(|at| {
            let time = self.control::<libc::timespec>(at, libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS);
            time.map_or(Duration::MAX, |time| {
                Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
            })
        })
    }

    /// The last burst: each frame with the index of its interface.
    pub fn frames(&self) -> impl Iterator<Item = (u32, &[u8])> {
        (0..self.filled).map(|at| {
            let frame = &self.bytes[at * self.frame_len..][..self.messages[at].msg_len as usize];
            (self.addresses[at].sll_ifindex as u32, &frame[self.prefix_len..])
        })
    }

    /// Gives `each` the frames of the last burst with their times, and cuts bundles up. That spoils
    /// them for [`Inbox::frames`].
    pub fn cut_up(&mut self, mut each: impl FnMut(Duration, &[u8])) {
        for (at, time) in Vec::from_iter(self.times()).into_iter().enumerate() {
            let whole =
                &mut self.bytes[at * self.frame_len..][..self.messages[at].msg_len as usize];
            let (prefix, frame) = whole.split_at_mut(self.prefix_len);
            match member_len(prefix) {
                Some(len) => cut(frame, len, |frame| each(time, frame)),
                None => each(time, frame),
            }
        }
    }

    /// Whether the last burst filled the inbox, so that more may be waiting.
    pub fn is_full(&self) -> bool {
        self.filled == BURST
    }
}
