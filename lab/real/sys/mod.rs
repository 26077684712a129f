//! The kernel mechanisms that a lab is made of, one module each.

pub(crate) mod namespace;
pub(crate) mod netlink;
mod offload;
pub(crate) mod process;

use std::time::{Duration, Instant};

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
