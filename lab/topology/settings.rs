//! The `paxos` and `records` settings: their defaults and limits.

use std::time::Duration;

use paxlab_wire::internal::{CONTROL_OVERHEAD, Layout, Members, Params, Protocol, Retention};

use super::file::{Keeping, Paxos, Rejoin};
use crate::base::error::Result;
use crate::base::input::scalar::Size;
use crate::base::input::yaml::Document;

const MAX_WINDOW: u64 = 1 << 20;
const MAX_REGISTER_BYTES: u64 = 4 << 30;
const IP_AND_UDP: usize = 28;
pub(crate) const LEAST_KEPT: Size = Size(16 << 10);

/// Those of the file, but where `over` has others.
pub(super) fn retention(document: &Document, over: Keeping, file: Keeping) -> Result<Retention> {
    match over.keep.or(file.keep) {
        Some(keep) if keep.0 < LEAST_KEPT.0 => Err(document.error(
            &["records", "keep"],
            format!("keep is {keep}; use at least {LEAST_KEPT}, or leave it out for no bound"),
        )),
        keep => Ok(Retention {
            keep: keep.map(|size| size.0),
            sync: over.sync.or(file.sync).unwrap_or(false),
            checked: keep.is_some(),
        }),
    }
}

pub(super) fn params(
    document: &Document,
    paxos: Paxos,
    mtu: Option<u64>,
    members: &Members,
    records: Retention,
) -> Result<Params> {
    let (acceptors, protocol) = (members.acceptors, paxos.protocol.unwrap_or_default());
    let refuse = |key: &str, why: String| Err(document.error(&["paxos", key], why));
    let width = |key: &str, given: Option<u64>, allowed: &[u64]| match given {
        Some(bits) if !allowed.contains(&bits) => {
            Err(document.error(&["paxos", key], format!("{key} is {bits}; use one of {allowed:?}")))
        }
        _ => Ok(given.unwrap_or(allowed[0]) as u8),
    };
    let layout = Layout {
        instance_bits: width("instance_bits", paxos.instance_bits, &[64, 32, 16])?,
        round_bits: width("round_bits", paxos.round_bits, &[32, 16, 8])?,
        acceptor_id_bits: width("acceptor_id_bits", paxos.acceptor_id_bits, &[0, 8, 16, 64])?,
        value_bytes: paxos.value_bytes.unwrap_or(1024) as usize,
        pad: paxos.pad.unwrap_or(true),
    };
    let (mtu, window) = (mtu.unwrap_or(1500) as usize, paxos.window.unwrap_or(4096));
    // A crash vector must fit in one frame too.
    let least_mtu = (5 * usize::from(acceptors) + 96).max(576);
    if !(least_mtu..=65535).contains(&mtu) {
        return Err(
            document.error(&["mtu"], format!("mtu is {mtu}; use one from {least_mtu} to 65535"))
        );
    }
    let (value_bytes, room) =
        (layout.value_bytes, mtu - IP_AND_UDP - layout.header_len().max(CONTROL_OVERHEAD));
    if value_bytes == 0 {
        return refuse("value_bytes", "value_bytes is 0; use at least 1".into());
    }
    if value_bytes > room {
        return refuse(
            "value_bytes",
            format!(
                "value_bytes is {value_bytes}, too big for the MTU of {mtu}; lower it to {room}, or raise mtu"
            ),
        );
    }
    if !(1..=MAX_WINDOW).contains(&window) {
        return refuse(
            "window",
            format!("window is {window}; use one from 1 to the limit of {MAX_WINDOW}"),
        );
    }
    let rings = u64::from(acceptors) * protocol.rings(members.coordinators.len()) as u64;
    let memory = rings * window * (64 + 2 * value_bytes.next_multiple_of(256) as u64);
    if memory > MAX_REGISTER_BYTES {
        let why = format!(
            "the acceptors' register memory would be {} MiB, past the limit of 4096 MiB; lower window or value_bytes",
            memory >> 20
        );
        return refuse("window", why);
    }
    let (heartbeat, election_timeout) = match (paxos.heartbeat, paxos.election_timeout) {
        (Some(heartbeat), timeout) => {
            (heartbeat.0, timeout.map_or(heartbeat.0 * 4, |timeout| timeout.0))
        }
        (None, timeout) => {
            let timeout = timeout.map_or(Duration::from_millis(200), |timeout| timeout.0);
            ((timeout / 4).min(Duration::from_millis(50)), timeout)
        }
    };
    if heartbeat < Duration::from_millis(1) {
        return refuse(
            "heartbeat",
            "heartbeat must be at least 1ms, and election_timeout at least 4ms".into(),
        );
    }
    if election_timeout < heartbeat * 2 {
        return refuse(
            "election_timeout",
            "election_timeout must be at least two heartbeats; raise it, or lower heartbeat".into(),
        );
    }
    let (safe_rejoin, control) = (
        paxos.rejoin != Some(Rejoin::Unsafe),
        paxos.control.unwrap_or(protocol != Protocol::Netpaxos),
    );
    // These two follow from the links, which are read later.
    let (hello, round_trip) = (Duration::ZERO, Duration::ZERO);
    Ok(Params {
        layout,
        mtu,
        window,
        safe_rejoin,
        control,
        heartbeat,
        election_timeout,
        hello,
        round_trip,
        records,
        protocol,
        bundles: false,
    })
}
