//! Waiting for frames. Wake-ups cost a lab more than frames do, and in two ways.
//!
//! Under a light load the cost is waking a CPU that sleeps. So while single frames come close
//! together, a node keeps looking for a moment, and yields to the other nodes between looks.
//!
//! Under a heavy load it is that a node, once woken, pushes the sender aside in mid-burst. So
//! while frames come in bursts, a node sleeps at once, and has the scheduler let the sender finish.

#![allow(unsafe_code)]

use std::os::fd::BorrowedFd;
use std::time::Duration;
use std::{io, thread};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use paxlab_wire::internal::Time;

use crate::driver::now;

/// How long to look. Only after `STREAK` waits that were shorter, which is more than the answers
/// to a heartbeat and the hellos make, so that an idle node never does.
const LOOK_FOR: Duration = Duration::from_micros(500);
const STREAK: u32 = 32;
/// A yield this long went to some other program. Looking then stops for `SHYNESS` times as long.
const CROWDED_AFTER: Duration = Duration::from_millis(2);
const SHYNESS: u32 = 20;
/// So many frames at once make the load count as heavy, for so long.
const BURST: usize = 8;
const HEAVY_FOR: Duration = Duration::from_millis(10);

/// Chooses how to wait, from how the last waits went.
#[derive(Debug)]
pub struct Waiter {
    /// How many waits in a row were short.
    short_waits: u32,
    /// Until when not to look again, and until when the load counts as heavy.
    shy_until: Time,
    heavy_until: Time,
    /// Whether the thread is scheduled as a batch job; nothing if someone else chose its policy.
    batching: Option<bool>,
}

impl Default for Waiter {
    fn default() -> Waiter {
        // SAFETY: the call takes no pointer.
        let ordinary = unsafe { libc::sched_getscheduler(0) } == libc::SCHED_OTHER;
        Waiter {
            short_waits: 0,
            shy_until: Time(0),
            heavy_until: Time(0),
            batching: ordinary.then_some(false),
        }
    }
}

impl Waiter {
    /// Notes how many frames arrived together.
    pub fn received(&mut self, time: Time, frames: usize) {
        if frames >= BURST {
            self.heavy_until = time + HEAVY_FOR;
        }
    }

    fn set_batching(&mut self, wanted: bool) {
        if self.batching == Some(!wanted) {
            self.batching = Some(wanted);
            let policy = if wanted { libc::SCHED_BATCH } else { libc::SCHED_OTHER };
            // SAFETY: the parameter is a live sched_param. A refusal only costs speed.
            unsafe {
                libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority: 0 })
            };
        }
    }

    /// Looks for a moment, if that is likely to pay. Returns whether `is_ready` came to hold.
    fn look(&mut self, started: Time, deadline: Time, is_ready: impl Fn() -> bool) -> bool {
        let (mut time, until) = (started, deadline.min(started + LOOK_FOR));
        while time < until && time >= self.shy_until {
            if is_ready() {
                return true;
            }
            thread::yield_now();
            let before = std::mem::replace(&mut time, now());
            if time.since(before) > CROWDED_AFTER {
                self.shy_until = time + time.since(before) * SHYNESS;
            }
        }
        false
    }

    /// Waits until `deadline` for one of `fds`. `is_ready` must tell the same with no system call.
    /// Returns which of them woke it, if it slept.
    pub fn wait<const N: usize>(
        &mut self,
        fds: [BorrowedFd<'_>; N],
        is_ready: impl Fn() -> bool,
        deadline: Time,
    ) -> io::Result<[bool; N]> {
        let started = now();
        self.set_batching(started < self.heavy_until);
        let looks = self.short_waits >= STREAK && started >= self.heavy_until;
        if looks && self.look(started, deadline, is_ready) {
            return Ok([false; N]);
        }
        let timeout = (deadline != Time::NEVER).then(|| deadline.since(now()));
        let mut waits = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match ppoll(&mut waits, timeout.map(Into::into), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        let is_short = now().since(started) < LOOK_FOR;
        self.short_waits = if is_short { self.short_waits.saturating_add(1) } else { 0 };
        Ok(waits.map(|wait| wait.any() == Some(true)))
    }
}
