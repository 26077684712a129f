//! A filter on netfilter's egress hook, which unlike `tc` also sees what a packet socket sends
//! with `PACKET_QDISC_BYPASS`. It takes Linux 5.16. The numbers are those of `nf_tables.h`.

use std::io;
use std::os::fd::AsRawFd;

use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};

const EGRESS: u32 = 1;
const REGISTER: u32 = libc::NFT_REG_1 as u32;

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(value.len() as u16 + 4).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn text(kind: u16, value: &str) -> Vec<u8> {
    attribute(kind, &[value.as_bytes(), &[0]].concat())
}

fn number(kind: u16, value: u32) -> Vec<u8> {
    attribute(kind, &value.to_be_bytes())
}

fn nested(kind: u16, parts: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | libc::NLA_F_NESTED as u16, &parts.concat())
}

/// A value as a register holds it.
fn data(kind: u16, value: u32) -> Vec<u8> {
    nested(kind, &[attribute(1, &value.to_ne_bytes())])
}

fn expression(name: &str, parts: &[Vec<u8>]) -> Vec<u8> {
    nested(1, &[text(1, name), nested(2, parts)])
}

fn message(kind: libc::c_int, flags: libc::c_int, parts: &[Vec<u8>]) -> Vec<u8> {
    let family = [libc::NFPROTO_NETDEV as u8, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];
    let (body, flags) = (parts.concat(), (libc::NLM_F_REQUEST | flags) as u16);
    let len = (20 + body.len() as u32).to_ne_bytes();
    [&len[..], &(kind as u16).to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], &family, &body].concat()
}

/// Makes all of the changes, in the calling thread's namespace, or none.
fn commit(changes: &[(libc::c_int, &[Vec<u8>])]) -> io::Result<()> {
    let socket = socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkNetFilter,
    )?;
    let mut batch = message(libc::NFNL_MSG_BATCH_BEGIN, 0, &[]);
    for (kind, parts) in changes {
        batch.extend(message(
            libc::NFNL_SUBSYS_NFTABLES << 8 | kind,
            libc::NLM_F_CREATE | libc::NLM_F_ACK,
            parts,
        ));
    }
    batch.extend(message(libc::NFNL_MSG_BATCH_END, 0, &[]));
    send(socket.as_raw_fd(), &batch, MsgFlags::empty())?;
    // The kernel has answered by the time that the call returns.
    changes.iter().try_for_each(|_| {
        let mut answer = [0; 20];
        recv(socket.as_raw_fd(), &mut answer, MsgFlags::MSG_DONTWAIT)?;
        match i32::from_ne_bytes([answer[16], answer[17], answer[18], answer[19]]) {
            0 => Ok(()),
            error => Err(io::Error::from_raw_os_error(-error)),
        }
    })
}

fn table(interface: &str) -> Vec<u8> {
    text(1, &format!("paxlab-{interface}"))
}

/// Sends all that would leave by `interface` out of `instead`, unless it bears `mark`.
pub(crate) fn divert(interface: &str, instead: u32, mark: u32) -> io::Result<()> {
    let hook = nested(4, &[number(1, EGRESS), number(2, 0), text(3, interface)]);
    let rule = [
        expression("meta", &[number(1, REGISTER), number(2, libc::NFT_META_MARK as u32)]),
        expression(
            "cmp",
            &[number(1, REGISTER), number(2, libc::NFT_CMP_NEQ as u32), data(3, mark)],
        ),
        expression("immediate", &[number(1, REGISTER), data(2, instead)]),
        expression("fwd", &[number(1, REGISTER)]),
    ];
    commit(&[
        (libc::NFT_MSG_NEWTABLE, &[table(interface)]),
        (libc::NFT_MSG_NEWCHAIN, &[table(interface), text(3, "egress"), hook, text(7, "filter")]),
        (libc::NFT_MSG_NEWRULE, &[table(interface), text(2, "egress"), nested(4, &rule)]),
    ])
}

pub(crate) fn undivert(interface: &str) -> io::Result<()> {
    // Made first, in case someone has flushed the rule set.
    commit(&[
        (libc::NFT_MSG_NEWTABLE, &[table(interface)]),
        (libc::NFT_MSG_DELTABLE, &[table(interface)]),
    ])
}
