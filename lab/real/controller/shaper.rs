//! The thread that drops, delays and repeats the frames of impaired and slow links, in place of netem.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard};

use nix::poll::{PollFd, PollFlags, ppoll};
use paxlab_nic::internal::{Inbox, PacketSocket, Traffic, now};
use paxlab_wire::internal::{NodeId, Params, Time};

use crate::fault::{LinkFault, LinkFaults};
use crate::topology::Transmitter;

/// What all delayed frames may hold together. Past it, they are lost.
const QUEUE_BYTES: usize = 128 << 20;

pub(super) struct Direction {
    pub(super) ends: [NodeId; 2],
    pub(super) transmitter: Transmitter,
    /// A socket in the sender's namespace, and the real interface there.
    pub(super) exit: (PacketSocket, u32),
}

#[derive(Default)]
pub(super) struct State {
    pub(super) faults: LinkFaults,
    /// By the index of their side veth in the controller's namespace.
    pub(super) directions: HashMap<u32, Direction>,
    overruns: u64,
    /// The frames under way, by when they arrive, and their bytes in all.
    queue: BTreeMap<(Time, u64), (u32, Vec<u8>)>,
    held: usize,
}

#[derive(Default)]
pub(super) struct Shaper {
    state: Arc<Mutex<State>>,
    /// Once the thread runs.
    socket: Option<Arc<PacketSocket>>,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().expect("a panic ends the controller")
}

impl Shaper {
    pub(super) fn start(&mut self, params: Params) -> io::Result<()> {
        if self.socket.is_none() {
            let socket = Arc::new(PacketSocket::open(Traffic::Arriving, 0)?);
            let (state, shared) = (self.state.clone(), socket.clone());
            std::thread::Builder::new()
                .name("shaper".into())
                .spawn(move || run(&state, &shared, &params))?;
            self.socket = Some(socket);
        }
        Ok(())
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Loses every frame that is under way.
    pub(super) fn discard(&self, mtu: usize) -> io::Result<()> {
        let (mut state, mut inbox) = (self.state(), Inbox::new(mtu));
        (state.queue, state.held) = (BTreeMap::new(), 0);
        let Some(socket) = &self.socket else { return Ok(()) };
        while inbox.fill(socket).map(|()| inbox.frames().next().is_some())? {}
        Ok(())
    }

    /// The frames that were lost through no fault and no link's queue.
    pub(super) fn overruns(&self) -> u64 {
        let mut state = self.state();
        state.overruns += self.socket.as_ref().map_or(0, |socket| socket.take_overruns());
        state.overruns
    }
}

fn run(state: &Mutex<State>, socket: &PacketSocket, params: &Params) {
    let (mut inbox, mut rng) = (Inbox::new(params.mtu), fastrand::Rng::new());
    let mut serial = 0;
    loop {
        // Locked first, so that `discard` misses no frame.
        let mut state = lock(state);
        inbox.fill(socket).expect("the shaper's socket works");
        let (time, State { faults, directions, overruns, queue, held }) = (now(), &mut *state);
        for (side, frame) in inbox.frames() {
            let Some(Direction { ends, transmitter, .. }) = directions.get_mut(&side) else {
                continue;
            };
            for delay in faults.fate(*ends, params, frame, &mut rng).into_iter().flatten() {
                if *held >= QUEUE_BYTES {
                    *overruns += 1;
                } else if let Some(transit) = transmitter.send(time, frame.len()) {
                    (serial, *held) = (serial + 1, *held + frame.len());
                    queue.insert((time + transit + delay, serial), (side, frame.to_vec()));
                } else {
                    faults.overflow(*ends);
                }
            }
        }
        while let Some((side, frame)) =
            queue.first_entry().filter(|due| due.key().0 <= time).map(|due| due.remove())
        {
            *held -= frame.len();
            let Direction { ends, exit: (socket, interface), .. } = &directions[&side];
            if faults.get(*ends).is_some_and(LinkFault::is_cut) {
                faults.lose(*ends);
            } else {
                *overruns += socket.send([(*interface, &frame[..])].into_iter());
            }
        }
        let wait = queue.first_key_value().map(|((due, _), _)| due.since(now()).into());
        drop(state);
        let _ = ppoll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], wait, None);
    }
}
