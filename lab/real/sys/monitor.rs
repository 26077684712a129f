//! Hearing of interfaces that come up, in every namespace that this one has adopted.

#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, socket,
};

pub(crate) struct LinkMonitor(OwnedFd);

impl LinkMonitor {
    pub(crate) fn open() -> io::Result<LinkMonitor> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket =
            socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
        let (fd, on) = (socket.as_raw_fd(), 1_u32);
        bind(fd, &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))?;
        // SAFETY: the kernel reads the four bytes of a live number.
        Errno::result(unsafe {
            libc::setsockopt(
                fd,
                libc::SOL_NETLINK,
                libc::NETLINK_LISTEN_ALL_NSID,
                (&raw const on).cast(),
                4,
            )
        })?;
        Ok(LinkMonitor(socket))
    }

    /// Tells by its index whether an interface may have come up since the last call, if any has.
    pub(crate) fn raised(&self) -> Option<impl Fn(u32) -> bool> {
        let (mut indexes, mut missed) = (BTreeSet::new(), false);
        loop {
            // A netlink header, and then the type, index, flags and changed flags of an interface.
            let mut start = [0; 32];
            match recv(self.0.as_raw_fd(), &mut start, MsgFlags::empty()) {
                Ok(_) => {
                    let words = start.as_chunks().0;
                    let [index, flags, changed] = [5, 6, 7].map(|at| u32::from_ne_bytes(words[at]));
                    indexes.extend((flags & changed & libc::IFF_UP as u32 != 0).then_some(index));
                }
                Err(Errno::ENOBUFS) => missed = true,
                Err(_) => break,
            }
        }
        (missed || !indexes.is_empty())
            .then_some(move |index: u32| missed || indexes.contains(&index))
    }
}

impl AsFd for LinkMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
