//! A packet socket, with batched sending.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{io, mem, ptr};

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockType, getsockopt, recv, socket, sockopt,
};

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
pub struct PacketSocket(OwnedFd);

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
        let this = PacketSocket::unbound()?;
        this.set(libc::SOL_PACKET, libc::PACKET_AUXDATA, &1)?;
        this.bind(traffic, interface)
    }

    /// With no protocol yet, nothing arrives before the filter, and binding does not wait.
    pub(crate) fn unbound() -> io::Result<PacketSocket> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let this = PacketSocket(socket(AddressFamily::Packet, SockType::Raw, flags, None)?);
        for (forced, capped) in
            [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
        {
            // Only real root may exceed the machine's limit.
            this.set(libc::SOL_SOCKET, forced, &BUFFER_BYTES)
                .or_else(|_| this.set(libc::SOL_SOCKET, capped, &BUFFER_BYTES))?;
        }
        Ok(this)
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
        self.0.as_raw_fd()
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
    pub(crate) fn receive_one(&self, len: usize) -> Vec<u8> {
        let mut frame = vec![0; len];
        self.clear_error();
        let got = recv(self.fd(), &mut frame, MsgFlags::empty()).unwrap_or(0);
        frame.truncate(got);
        frame
    }

    /// Sends each frame on its interface. Returns how many the kernel refused.
    pub fn send<'a>(&self, frames: impl Iterator<Item = (u32, &'a [u8])>) -> u64 {
        let mut parts: Vec<(libc::sockaddr_ll, libc::iovec)> = frames
            .map(|(interface, frame)| {
                let ether_type = frame.get(12..14).map_or(0, |b| u16::from_be_bytes([b[0], b[1]]));
                let iov_base = frame.as_ptr().cast_mut().cast();
                let data = libc::iovec { iov_base, iov_len: frame.len() };
                (link_address(ether_type.into(), interface), data)
            })
            .collect();
        let mut messages: Vec<libc::mmsghdr> =
            parts.iter_mut().map(|(address, data)| message(address, data)).collect();
        let (mut next, mut refused) = (0, 0);
        while next < messages.len() {
            let rest = &mut messages[next..];
            // SAFETY: the messages point into `parts` and the frames, which outlive the call.
            let sent = unsafe { libc::sendmmsg(self.fd(), rest.as_mut_ptr(), rest.len() as _, 0) };
            // One dead link must not hold back the frames for the others.
            refused += u64::from(sent <= 0);
            next += sent.max(1) as usize;
        }
        refused
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
