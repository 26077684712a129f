//! The loop that runs a [`Machine`] on real interfaces.

use std::convert::Infallible;
use std::io::{self, Write};
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use nix::net::if_::if_nametoindex;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::utsname::uname;
use nix::time::{ClockId, clock_gettime};
use paxlab_wire::internal::{Config, Machine, Outbox, Port, PortConfig, Status, Time};

use crate::ring::Ring;
use crate::socket::{PacketSocket, Traffic};
use crate::start::{Failure, during};
use crate::waiter::Waiter;

/// The monotonic clock, which all processes of a machine share.
pub fn now() -> Time {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    Time(time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64)
}

/// Past this many ports, a socket for each would take seconds to close.
const MOST_SOCKETS: usize = 16;

/// Before Linux 6.15, the sockets that are bound to no interface share one list, which every packet
/// of the whole machine walks, in whatever namespace.
fn unbound_sockets_are_shared() -> bool {
    let release = uname().map(|it| it.release().to_string_lossy().into_owned()).unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|it| it.parse::<u32>().ok());
    (numbers.next().flatten(), numbers.next().flatten()) < (Some(6), Some(15))
}

fn open_rings(config: &Config, traffic: Traffic, interfaces: &[u32]) -> io::Result<Vec<Ring>> {
    let members = &config.members;
    // The proposers share one window, and each learner may answer each batch.
    let share = if config.tables.is_some() || members.learners.contains(&config.id) {
        1.0
    } else {
        members.learners.len() as f64 / members.proposers.len().max(1) as f64
    };
    let most = if unbound_sockets_are_shared() { MOST_SOCKETS } else { 1 };
    let bindings = if (1..=most).contains(&interfaces.len()) { interfaces } else { &[0] };
    let share = share * (2.0 / bindings.len() as f64).min(1.0);
    bindings.iter().map(|it| Ring::open(traffic, *it, config.params.mtu, share)).collect()
}

type Job<M> = Box<dyn FnOnce(&mut M, Time) + Send>;

struct Shared {
    /// Any of them sends on every interface.
    sockets: Vec<Arc<PacketSocket>>,
    /// Both are set for each job. The flag can be looked at with no system call.
    wake: EventFd,
    has_jobs: AtomicBool,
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
            self.shared.has_jobs.store(true, Relaxed);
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
        let Shared { sockets, overruns, refused, .. } = &*self.shared;
        overruns.fetch_add(sockets.iter().map(|it| it.take_overruns()).sum(), Relaxed);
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
    rings: Vec<Ring>,
    /// Stands for the sockets, if there are several.
    any: Option<Epoll>,
    _sinks: Vec<UdpSocket>,
}

impl<M: Machine> Driver<M> {
    /// Opens the interfaces that `config` names, for a machine that listens on these UDP ports.
    pub fn open(config: &Config, ports: &[u16], traffic: Traffic) -> Result<Driver<M>, Failure> {
        let action = |port: &PortConfig| {
            during::<io::Error>(format!("use the interface {}", port.interface))
        };
        let index = |port: &PortConfig| {
            if_nametoindex(port.interface.as_str()).map_err(|errno| action(port)(errno.into()))
        };
        let interfaces: Vec<u32> = config.ports.iter().map(index).collect::<Result<_, _>>()?;
        let rings = open_rings(config, traffic, &interfaces)
            .map_err(during("open a packet socket, which takes CAP_NET_RAW"))?;
        let sockets: Vec<Arc<PacketSocket>> =
            rings.iter().map(|ring| ring.socket().clone()).collect();
        for (port, index) in config.ports.iter().zip(&interfaces).filter(|_| config.promiscuous) {
            sockets[0].promiscuous(*index).map_err(action(port))?;
        }
        let gather = || -> nix::Result<Epoll> {
            let any = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
            sockets
                .iter()
                .try_for_each(|it| any.add(it, EpollEvent::new(EpollFlags::EPOLLIN, 0)))?;
            Ok(any)
        };
        let any =
            (sockets.len() > 1).then(gather).transpose().map_err(during("watch the sockets"))?;
        // The kernel sees our frames too, and would answer a closed port with ICMP.
        let sinks = (ports.iter())
            .filter_map(|port| UdpSocket::bind((config.id.ip(), *port)).ok())
            .inspect(|sink| _ = setsockopt(sink, sockopt::RcvBuf, &0))
            .collect();
        let wake = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
            .map_err(during("make an eventfd"))?;
        let shared = Arc::new(Shared {
            sockets,
            wake,
            has_jobs: false.into(),
            overruns: 0.into(),
            refused: 0.into(),
        });
        let (sender, jobs) = mpsc::channel();
        let remote = Remote { jobs: sender, shared };
        Ok(Driver { remote, jobs, interfaces, rings, any, _sinks: sinks })
    }

    /// A handle for other threads.
    pub fn remote(&self) -> Remote<M> {
        self.remote.clone()
    }

    /// Runs `machine` until the socket fails.
    pub fn run(mut self, mut machine: M) -> Result<Infallible, Failure> {
        let Shared { sockets, wake, has_jobs, refused, .. } = &*self.remote.shared;
        let arrivals = self.any.as_ref().map_or(sockets[0].as_fd(), |any| any.0.as_fd());
        let mut woken = false;
        let (mut waiter, mut out) = (Waiter::default(), Outbox::default());
        loop {
            let (mut frames, mut more) = (0, false);
            for burst in self.rings.iter_mut().map(Ring::receive).filter(|burst| burst.len > 0) {
                // The clock is read second, so that no reply is dated before it came.
                let time = now();
                (frames, more) = (frames + burst.len, more || burst.is_full());
                waiter.received(time, frames);
                burst.for_each(|interface, frame| {
                    if let Some(port) = self.interfaces.iter().position(|known| *known == interface)
                    {
                        machine.handle_frame(time, Port(port as u16), frame, &mut out);
                    }
                });
            }
            if std::mem::take(&mut woken) && frames == 0 {
                sockets.iter().for_each(|socket| socket.clear_error());
            }
            has_jobs.store(false, Relaxed);
            for job in self.jobs.try_iter() {
                job(&mut machine, now());
            }
            let deadline = machine.poll(now(), &mut out);
            if !out.is_empty() {
                let frames =
                    out.frames().map(|(port, frame)| (self.interfaces[port.index()], frame));
                refused.fetch_add(sockets[0].send(frames), Relaxed);
            }
            out.clear();
            for line in out.news.drain(..) {
                // The output may be on the very disk that the line says is full.
                let _ = io::stderr().write_all(format!("{} {line}\n", now().0).as_bytes());
            }
            if more {
                continue;
            }
            let is_ready = || has_jobs.load(Relaxed) || self.rings.iter().any(Ring::has_frames);
            let [arrived, called] = waiter
                .wait([arrivals, wake.as_fd()], is_ready, deadline)
                .map_err(during("wait for frames"))?;
            woken = arrived;
            if called {
                let _ = wake.read();
            }
        }
    }
}
