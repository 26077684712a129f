//! The loop that runs a [`Machine`] on real links.

use std::convert::Infallible;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::time::{ClockId, clock_gettime};
use paxlab_wire::internal::{Config, Machine, Outbox, Port, Status, Time};

use crate::interfaces::Interfaces;
use crate::socket::Traffic;
use crate::start::{Failure, during};
use crate::tunnels::Tunnels;
use crate::waiter::Waiter;

/// The monotonic clock, which all processes of a machine share.
pub fn now() -> Time {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    Time(time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64)
}

/// What carries a node's frames.
pub(crate) trait Links: Send {
    /// Gives `each` a burst of the frames that wait. Its time is read once they have come, so that
    /// no reply is dated before that.
    fn receive(&mut self, each: &mut dyn FnMut(Time, Port, &[u8])) -> Arrived;
    /// Whether any wait.
    fn has_frames(&self) -> bool;
    /// What to sleep on until one does.
    fn arrivals(&self) -> BorrowedFd<'_>;
    /// That woke the node, and there was no frame.
    fn false_alarm(&self) {}
    fn send(&mut self, out: &Outbox);
    /// What only the links know of.
    fn counters(&mut self) -> Status;
}

#[derive(Default)]
pub(crate) struct Arrived {
    pub(crate) frames: usize,
    /// Whether more may be waiting behind them.
    pub(crate) is_full: bool,
}

type Job<M> = Box<dyn FnOnce(&mut M, &mut dyn Links) + Send>;

/// Both are set for each job. The flag can be looked at with no system call.
struct Shared {
    wake: EventFd,
    has_jobs: AtomicBool,
}

/// Lets other threads reach a running machine.
pub struct Remote<M> {
    jobs: mpsc::Sender<Job<M>>,
    shared: Arc<Shared>,
}

impl<M> Clone for Remote<M> {
    fn clone(&self) -> Remote<M> {
        Remote { jobs: self.jobs.clone(), shared: self.shared.clone() }
    }
}

impl<M: Machine> Remote<M> {
    fn post(&self, job: Job<M>) {
        if self.jobs.send(job).is_ok() {
            self.shared.has_jobs.store(true, Relaxed);
            let _ = self.shared.wake.write(1);
        }
    }

    /// Runs `job` on the machine's thread, unless that has ended.
    pub fn spawn(&self, job: impl FnOnce(&mut M, Time) + Send + 'static) {
        self.post(Box::new(|machine, _| job(machine, now())));
    }

    /// Runs `job` on the machine's thread and waits for its result.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut M, Time) -> T + Send + 'static,
    ) -> io::Result<T> {
        let (sender, receiver) = mpsc::channel();
        self.spawn(move |machine, now| drop(sender.send(job(machine, now))));
        receiver.recv().map_err(io::Error::other)
    }

    /// The machine's status, with what only its links know of.
    pub fn status(&self) -> io::Result<Status> {
        let (sender, receiver) = mpsc::channel();
        self.post(Box::new(move |machine, links| {
            _ = sender.send(machine.status().and(links.counters()))
        }));
        receiver.recv().map_err(io::Error::other)
    }
}

/// A node's sockets, ready to run a machine.
pub struct Driver<M> {
    remote: Remote<M>,
    jobs: mpsc::Receiver<Job<M>>,
    links: Box<dyn Links>,
}

impl<M: Machine> Driver<M> {
    /// Opens the links that `config` names, for a machine that listens on these UDP ports.
    pub fn open(config: &Config, ports: &[u16], traffic: Traffic) -> Result<Driver<M>, Failure> {
        let links: Box<dyn Links> = match &config.tunnels {
            Some(tunnels) => Box::new(Tunnels::open(config, tunnels)?),
            None => Box::new(Interfaces::open(config, ports, traffic)?),
        };
        let wake = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
            .map_err(during("make an eventfd"))?;
        let (sender, jobs) = mpsc::channel();
        let shared = Arc::new(Shared { wake, has_jobs: false.into() });
        Ok(Driver { remote: Remote { jobs: sender, shared }, jobs, links })
    }

    /// A handle for other threads.
    pub fn remote(&self) -> Remote<M> {
        self.remote.clone()
    }

    /// Runs `machine` until the socket fails.
    pub fn run(mut self, mut machine: M) -> Result<Infallible, Failure> {
        let (Shared { wake, has_jobs }, links) = (&*self.remote.shared, &mut *self.links);
        let (mut waiter, mut out, mut woken) = (Waiter::default(), Outbox::default(), false);
        loop {
            let arrived = links.receive(&mut |time, port, frame| {
                machine.handle_frame(time, port, frame, &mut out)
            });
            if std::mem::take(&mut woken) && arrived.frames == 0 {
                links.false_alarm();
            }
            has_jobs.store(false, Relaxed);
            self.jobs.try_iter().for_each(|job| job(&mut machine, links));
            let time = now();
            waiter.received(time, arrived.frames);
            let deadline = machine.poll(time, &mut out);
            if !out.is_empty() {
                links.send(&out);
            }
            out.clear();
            for line in out.news.drain(..) {
                // The output may be on the very disk that the line says is full.
                let _ = io::stderr().write_all(format!("{} {line}\n", now().0).as_bytes());
            }
            if arrived.is_full {
                continue;
            }
            let is_ready = || has_jobs.load(Relaxed) || links.has_frames();
            let [has_arrived, called] = waiter
                .wait([links.arrivals(), wake.as_fd()], is_ready, deadline)
                .map_err(during("wait for frames"))?;
            woken = has_arrived;
            if called {
                let _ = wake.read();
            }
        }
    }
}
