//! A packet socket, with batched sending.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{io, mem, ptr};

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockType, getsockopt, recv, socket, sockopt,
};
use nix::sys::utsname::uname;
use paxlab_wire::internal::HEADERS_LEN;

use crate::bundle::{Bundle, MOST_PAYLOAD, PREFIX_LEN};

const BUFFER_BYTES: libc::c_int = 4 << 20;
const ADDRESS_LEN: libc::socklen_t = size_of::<libc::sockaddr_ll>() as libc::socklen_t;

/// Which frames a socket receives.
#[derive(Clone, Copy, Debug)]
pub enum Traffic {
    /// Every frame that arrives.
    Arriving,
    /// The IPv4 frames that get past `tc` ingress programs.
    Ip,
    /// Those of them that are UDP to one of these ports.
    Udp(&'static [u16]),
    /// None. What this socket sends skips `tc` egress filters and captures, and bears this mark.
    BypassOnly(u32),
}

/// A non-blocking `AF_PACKET` socket.
#[derive(Debug)]
pub struct PacketSocket {
    fd: OwnedFd,
    /// The most payload of a bundle that it sends. With any, each frame on it has a prefix.
    bundling: Option<usize>,
}

/// Whether the kernel is that version or a later one.
pub(crate) fn kernel_is(major: u32, minor: u32) -> bool {
    let release = uname().map(|it| it.release().to_string_lossy().into_owned()).unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|it| it.parse::<u32>().ok());
    (numbers.next().flatten(), numbers.next().flatten()) >= (Some(major), Some(minor))
}

pub(crate) fn link_address(protocol: libc::c_int, interface: u32) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (protocol as u16).to_be(),
        sll_ifindex: interface as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

pub(crate) fn message(address: *mut libc::sockaddr_ll, data: *mut libc::iovec) -> libc::mmsghdr {
    // SAFETY: all zeros is a valid mmsghdr.
    let mut message: libc::mmsghdr = unsafe { mem::zeroed() };
    message.msg_hdr.msg_name = address.cast();
    message.msg_hdr.msg_namelen = ADDRESS_LEN;
    message.msg_hdr.msg_iov = data;
    message.msg_hdr.msg_iovlen = 1;
    message
}

fn step(code: u32, jt: u8, jf: u8, k: u32) -> libc::sock_filter {
    libc::sock_filter { code: code as u16, jt, jf, k }
}

impl PacketSocket {
    /// Opens a socket in the calling thread's namespace, on one interface or (0) on all.
    pub fn open(traffic: Traffic, interface: u32) -> io::Result<PacketSocket> {
        PacketSocket::unbound()?.for_inbox(traffic, interface)
    }

    fn for_inbox(self, traffic: Traffic, interface: u32) -> io::Result<PacketSocket> {
        self.set(libc::SOL_PACKET, libc::PACKET_AUXDATA, &1)?;
        self.bind(traffic, interface)
    }

    /// With no protocol yet, nothing arrives before the filter, and binding does not wait.
    pub(crate) fn unbound() -> io::Result<PacketSocket> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let fd = socket(AddressFamily::Packet, SockType::Raw, flags, None)?;
        let this = PacketSocket { fd, bundling: None };
        for (forced, capped) in
            [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
        {
            // Only real root may exceed the machine's limit.
            this.set(libc::SOL_SOCKET, forced, &BUFFER_BYTES)
                .or_else(|_| this.set(libc::SOL_SOCKET, capped, &BUFFER_BYTES))?;
        }
        Ok(this)
    }

    /// Has it send and receive bundles, where the kernel can. Call it before anything arrives.
    ///
    /// A bundle that no slot of a ring holds waits in the socket's buffer. Where that is small, as
    /// an ordinary user's is before Linux 6.18, bundles keep to `slot_payload`, and slots hold that.
    pub(crate) fn bundling(mut self, slot_payload: usize) -> io::Result<PacketSocket> {
        if kernel_is(6, 2) {
            self.set(libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
            let has_room = getsockopt(&self, sockopt::RcvBuf)? >= BUFFER_BYTES as usize;
            self.bundling =
                Some(if has_room { MOST_PAYLOAD } else { slot_payload.min(MOST_PAYLOAD) });
        }
        Ok(self)
    }

    /// The bytes of IP that a slot must hold, for the sake of bundles.
    pub(crate) fn slot_need(&self) -> usize {
        self.bundling.filter(|most| *most < MOST_PAYLOAD).map_or(0, |most| most + 28)
    }

    /// Like [`PacketSocket::open`], for an [`Inbox`](crate::inbox::Inbox) that cuts bundles up.
    pub fn open_for_bundles(traffic: Traffic, interface: u32) -> io::Result<PacketSocket> {
        PacketSocket::unbound()?.bundling(0)?.for_inbox(traffic, interface)
    }

    /// How many bytes come before each frame.
    pub(crate) fn prefix_len(&self) -> usize {
        self.bundling.map_or(0, |_| PREFIX_LEN)
    }

    pub(crate) fn bind(self, traffic: Traffic, interface: u32) -> io::Result<PacketSocket> {
        let protocol = match traffic {
            Traffic::Arriving => {
                self.set(libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
                libc::ETH_P_ALL
            }
            Traffic::Ip => libc::ETH_P_IP,
            Traffic::Udp(ports) => {
                self.keep_udp(ports)?;
                libc::ETH_P_IP
            }
            Traffic::BypassOnly(mark) => {
                self.set(libc::SOL_SOCKET, libc::SO_MARK, &mark)?;
                self.set(libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, &1)?;
                return Ok(self);
            }
        };
        let address = link_address(protocol, interface);
        // SAFETY: the address is a sockaddr_ll of the length given.
        Errno::result(unsafe { libc::bind(self.fd(), (&raw const address).cast(), ADDRESS_LEN) })?;
        Ok(self)
    }

    fn fd(&self) -> libc::c_int {
        self.fd.as_raw_fd()
    }

    pub(crate) fn set<T>(
        &self,
        level: libc::c_int,
        name: libc::c_int,
        value: &T,
    ) -> io::Result<()> {
        let (value, len) = (ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
        // SAFETY: the kernel reads `len` bytes of a live value, and checks what they point to.
        Errno::result(unsafe { libc::setsockopt(self.fd(), level, name, value, len) })?;
        Ok(())
    }

    fn keep_udp(&self, ports: &[u16]) -> io::Result<()> {
        use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD};
        let count = ports.len() as u8;
        let mut filter = vec![
            step(BPF_LD | BPF_B | BPF_ABS, 0, 0, 23),
            step(BPF_JMP | BPF_JEQ, 0, count + 1, 17),
            step(BPF_LD | BPF_H | BPF_ABS, 0, 0, 36),
        ];
        let tests = ports.iter().zip((1..=count).rev());
        filter.extend(tests.map(|(port, skip)| step(BPF_JMP | BPF_JEQ, skip, 0, (*port).into())));
        self.attach(filter)
    }

    /// Takes only that share of the frames, at random.
    pub fn keep_share(&self, share: f64) -> io::Result<()> {
        use libc::{BPF_ABS, BPF_JGE, BPF_JMP, BPF_LD, BPF_W, SKF_AD_OFF, SKF_AD_RANDOM};
        self.attach(vec![
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0, (SKF_AD_OFF + SKF_AD_RANDOM) as u32),
            step(BPF_JMP | BPF_JGE, 0, 1, (share * f64::from(u32::MAX)) as u32),
        ])
    }

    /// `filter` runs off its end to refuse a frame, and jumps one further to take it.
    fn attach(&self, mut filter: Vec<libc::sock_filter>) -> io::Result<()> {
        filter.extend([step(libc::BPF_RET, 0, 0, 0), step(libc::BPF_RET, 0, 0, u32::MAX)]);
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        self.set(libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
    }

    /// Makes a real network card pass up frames for any address, while the socket is open.
    pub fn promiscuous(&self, interface: u32) -> io::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: interface as i32,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        self.set(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)
    }

    /// Has the kernel note when each frame arrives, for [`Inbox::times`](crate::inbox::Inbox::times).
    pub fn time_arrivals(&self) -> io::Result<()> {
        self.set(libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, &1)
    }

    /// Forgets that the interface went down, which would wake every wait.
    pub(crate) fn clear_error(&self) {
        let _ = getsockopt(self, sockopt::SocketError);
    }

    /// How many frames the kernel dropped for want of buffer since the last call.
    pub fn take_overruns(&self) -> u64 {
        let mut stats = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut len = size_of_val(&stats) as libc::socklen_t;
        let (level, name) = (libc::SOL_PACKET, libc::PACKET_STATISTICS);
        // SAFETY: the kernel writes at most `len` bytes of `stats`.
        unsafe { libc::getsockopt(self.fd(), level, name, (&raw mut stats).cast(), &mut len) };
        stats.tp_drops.into()
    }

    /// The next frame of the socket's own queue, which is known to be `len` bytes long.
    pub(crate) fn receive_one<'a>(&self, len: usize, room: &'a mut Vec<u8>) -> &'a mut [u8] {
        room.resize(room.len().max(self.prefix_len() + len), 0);
        // The first call may only tell of an interface that went down.
        let mut attempts = (0..2).map(|_| recv(self.fd(), room, MsgFlags::empty()));
        let got = attempts.find_map(Result::ok).unwrap_or(0);
        &mut room[self.prefix_len().min(got)..got]
    }

    /// Sends each frame on its interface. Returns how many the kernel refused.
    pub fn send<'a>(&self, frames: impl Iterator<Item = (u32, &'a [u8])>) -> u64 {
        let bundles = Bundle::gather(frames, self.bundling.unwrap_or(0));
        let heads =
            Vec::from_iter(bundles.iter().filter(|it| !it.rest.is_empty()).map(Bundle::head));
        let (mut heads, blank) = (heads.iter(), [0; PREFIX_LEN]);
        let part = |bytes: &[u8]| libc::iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        let (mut parts, mut addresses) = (Vec::new(), Vec::with_capacity(bundles.len()));
        for Bundle { interface, first, rest } in &bundles {
            let ether_type = first.get(12..14).map_or(0, |b| u16::from_be_bytes([b[0], b[1]]));
            addresses.push((link_address(ether_type.into(), *interface), parts.len()));
            parts.extend(match rest.first().and_then(|_| heads.next()) {
                Some(head) => [part(head), part(&first[HEADERS_LEN..])],
                None => [part(&blank[..self.prefix_len()]), part(first)],
            });
            parts.extend(rest.iter().map(|payload| part(payload)));
        }
        let first_part = parts.as_mut_ptr();
        let messages = addresses.iter_mut().zip(&bundles).map(|((address, start), bundle)| {
            let mut message = message(address, first_part.wrapping_add(*start));
            message.msg_hdr.msg_iovlen = (2 + bundle.rest.len()) as _;
            message
        });
        let mut messages = Vec::from_iter(messages);
        let (mut next, mut refused) = (0, 0);
        while next < messages.len() {
            let rest = &mut messages[next..];
            // SAFETY: the messages point into `parts`, the heads and the frames, which outlive the call.
            let sent = unsafe { libc::sendmmsg(self.fd(), rest.as_mut_ptr(), rest.len() as _, 0) };
            // One dead link must not hold back the frames for the others.
            refused += if sent <= 0 { 1 + bundles[next].rest.len() as u64 } else { 0 };
            next += sent.max(1) as usize;
        }
        refused
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
