//! Turns off checksum offload, and segmentation offload with it. With them a veth passes on
//! frames that are unfinished or oversized, which no longer say so after a packet socket.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;

const SET_TX_CHECKSUM: u32 = 0x17;

/// `socket` is any socket in the interface's namespace.
pub(super) fn turn_off(socket: &OwnedFd, interface: &str) -> io::Result<()> {
    let mut command: [u32; 2] = [SET_TX_CHECKSUM, 0];
    let mut ifr_name = [0; libc::IFNAMSIZ];
    for (room, byte) in ifr_name.iter_mut().zip(interface.bytes().take(libc::IFNAMSIZ - 1)) {
        *room = byte as libc::c_char;
    }
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_data: command.as_mut_ptr().cast() };
    let mut request = libc::ifreq { ifr_name, ifr_ifru };
    // SAFETY: the request holds a terminated name and points to a live `struct ethtool_value`.
    Errno::result(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
    })?;
    Ok(())
}
