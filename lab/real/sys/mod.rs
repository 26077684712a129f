//! The kernel mechanisms that a lab is made of, one module each.

pub(crate) mod monitor;
pub(crate) mod mounts;
pub(crate) mod namespace;
pub(crate) mod netlink;
pub(crate) mod nftables;
mod offload;
pub(crate) mod process;

use std::io;
use std::time::{Duration, Instant};

use paxlab_nic::internal::{Failure, during};

/// Like [`during`], and names these kernel modules if the error is that of a missing one.
pub(crate) fn needing(action: &str, modules: &str) -> impl FnOnce(io::Error) -> Failure {
    move |error| match error.raw_os_error() {
        Some(libc::ENOENT | libc::EOPNOTSUPP | libc::EINVAL) => {
            during(format!("{action}, which takes the kernel's {modules}"))(error)
        }
        _ => during(action)(error),
    }
}

/// Waits until `check` gives something, for conditions that the kernel does not announce.
pub(crate) fn wait_for<T>(limit: Duration, mut check: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let (found, waited) = (check(), start.elapsed());
        if found.is_some() || waited > limit {
            return found;
        }
        std::thread::sleep(
            (waited / 16).clamp(Duration::from_micros(100), Duration::from_millis(10)),
        );
    }
}
