//! The loop that runs a [`Machine`] on real interfaces.

use std::convert::Infallible;
use std::io::{self, Write};
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use nix::net::if_::if_nametoindex;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{setsockopt, sockopt};
use nix::time::{ClockId, clock_gettime};
use paxlab_wire::internal::{Config, Machine, Outbox, Port, Status, Time};

use crate::ring::Ring;
use crate::socket::{PacketSocket, Traffic};
use crate::start::{Failure, during};
use crate::waiter::Waiter;

/// The monotonic clock, which all processes of a machine share.
pub fn now() -> Time {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    Time(time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64)
}

type Job<M> = Box<dyn FnOnce(&mut M, Time) + Send>;

struct Shared {
    socket: PacketSocket,
    wake: EventFd,
    overruns: AtomicU64,
    refused: AtomicU64,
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
    /// Runs `job` on the machine's thread, unless that has ended.
    pub fn spawn(&self, job: impl FnOnce(&mut M, Time) + Send + 'static) {
        if self.jobs.send(Box::new(job)).is_ok() {
            let _ = self.shared.wake.write(1);
        }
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

    /// The machine's status, with the drops that only the socket knows of.
    pub fn status(&self) -> io::Result<Status> {
        let mut status = self.call(|machine, _| machine.status())?;
        let Shared { socket, overruns, refused, .. } = &*self.shared;
        overruns.fetch_add(socket.take_overruns(), Relaxed);
        status.counters.insert("drop_buffer_full".into(), overruns.load(Relaxed));
        status.counters.insert("drop_send_failed".into(), refused.load(Relaxed));
        Ok(status)
    }
}

/// A node's sockets, ready to run a machine.
pub struct Driver<M> {
    remote: Remote<M>,
    jobs: mpsc::Receiver<Job<M>>,
    interfaces: Vec<u32>,
    ring: Ring,
    _sinks: Vec<UdpSocket>,
}

impl<M: Machine> Driver<M> {
    /// Opens the interfaces that `config` names, for a machine that listens on these UDP ports.
    pub fn open(config: &Config, ports: &[u16], traffic: Traffic) -> Result<Driver<M>, Failure> {
        let members = &config.members;
        // The proposers share one window, and each learner may answer each batch.
        let share = if config.tables.is_some() || members.learners.contains(&config.id) {
            1.0
        } else {
            members.learners.len() as f64 / members.proposers.len().max(1) as f64
        };
        let (socket, ring) = Ring::open(traffic, config.params.mtu, share)
            .map_err(during("open a packet socket, which takes CAP_NET_RAW"))?;
        let mut interfaces = Vec::new();
        for port in &config.ports {
            let action = || during::<io::Error>(format!("use the interface {}", port.interface));
            let index = if_nametoindex(port.interface.as_str()).map_err(|e| action()(e.into()))?;
            if config.promiscuous {
                socket.promiscuous(index).map_err(action())?;
            }
            interfaces.push(index);
        }
        // The kernel sees our frames too, and would answer a closed port with ICMP.
        let sinks = (ports.iter())
            .filter_map(|port| UdpSocket::bind((config.id.ip(), *port)).ok())
            .inspect(|sink| _ = setsockopt(sink, sockopt::RcvBuf, &0))
            .collect();
        let wake = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
            .map_err(during("make an eventfd"))?;
        let shared = Arc::new(Shared { socket, wake, overruns: 0.into(), refused: 0.into() });
        let (sender, jobs) = mpsc::channel();
        let remote = Remote { jobs: sender, shared };
        Ok(Driver { remote, jobs, interfaces, ring, _sinks: sinks })
    }

    /// A handle for other threads.
    pub fn remote(&self) -> Remote<M> {
        self.remote.clone()
    }

    /// Runs `machine` until the socket fails.
    pub fn run(mut self, mut machine: M) -> Result<Infallible, Failure> {
        let Shared { socket, wake, refused, .. } = &*self.remote.shared;
        let (mut waiter, mut out) = (Waiter::default(), Outbox::default());
        loop {
            // The clock is read second, so that no reply is dated before it came.
            let (burst, time) = (self.ring.receive(), now());
            waiter.received(time, burst.len);
            for (interface, frame) in burst.frames() {
                if let Some(port) = self.interfaces.iter().position(|known| *known == interface) {
                    machine.handle_frame(time, Port(port as u16), frame, &mut out);
                }
            }
            let more = burst.is_full();
            drop(burst);
            for job in self.jobs.try_iter() {
                job(&mut machine, now());
            }
            let deadline = machine.poll(now(), &mut out);
            if !out.is_empty() {
                let frames =
                    out.frames().map(|(port, frame)| (self.interfaces[port.index()], frame));
                refused.fetch_add(socket.send(frames), Relaxed);
            }
            out.clear();
            for line in out.news.drain(..) {
                // The output may be on the very disk that the line says is full.
                let _ = io::stderr().write_all(format!("{} {line}\n", now().0).as_bytes());
            }
            if more {
                continue;
            }
            let ready = waiter.wait([socket.as_fd(), wake.as_fd()], deadline);
            if let [_, true] = ready.map_err(during("wait for frames"))? {
                let _ = wake.read();
            }
        }
    }
}
