//! Turns off a veth's offloads. With them it passes on frames that are unfinished or oversized,
//! which no longer say so after a packet socket. And while any is on, libpcap sets 64 KiB aside for
//! each frame, so that bmv2's ring holds 32.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;

/// ethtool's commands for the checksum, which takes TCP segmentation with it, for generic
/// segmentation and for generic receive offload.
const OFFLOADS: [u32; 3] = [0x17, 0x24, 0x2c];

/// `socket` is any socket in the interface's namespace.
pub(super) fn turn_off(socket: &OwnedFd, interface: &str) -> io::Result<()> {
    OFFLOADS.into_iter().try_for_each(|offload| set(socket, interface, [offload, 0]))
}

fn set(socket: &OwnedFd, interface: &str, mut command: [u32; 2]) -> io::Result<()> {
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
