//! The thread that drops, delays and repeats the frames of impaired and slow links, in place of netem.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard};

use nix::poll::{PollFd, PollFlags, ppoll};
use paxlab_nic::internal::{Inbox, PacketSocket, Traffic, now};
use paxlab_wire::internal::Time;

use crate::fault::LinkFault;
use crate::topology::Transmitter;

/// What all delayed frames may hold together. Past it, they are lost as in a full queue.
const QUEUE_BYTES: usize = 128 << 20;

struct Direction {
    fault: LinkFault,
    transmitter: Transmitter,
    /// A socket in the sender's namespace, and the real interface there.
    exit: (PacketSocket, u32),
}

/// Directions are known by the index of their side veth in the controller's namespace.
#[derive(Clone, Default)]
pub(super) struct Shaper(Arc<Mutex<HashMap<u32, Direction>>>);

impl Shaper {
    pub(super) fn start(mtu: usize) -> io::Result<Shaper> {
        let (shaper, socket) = (Shaper::default(), PacketSocket::open(Traffic::Arriving, 0)?);
        let shared = shaper.clone();
        std::thread::Builder::new()
            .name("shaper".into())
            .spawn(move || shared.run(&socket, mtu))?;
        Ok(shaper)
    }

    fn directions(&self) -> MutexGuard<'_, HashMap<u32, Direction>> {
        self.0.lock().expect("a panic ends the controller")
    }

    pub(super) fn add(
        &self,
        side: u32,
        socket: PacketSocket,
        interface: u32,
        transmitter: Transmitter,
    ) {
        self.directions().insert(
            side,
            Direction { fault: LinkFault::default(), transmitter, exit: (socket, interface) },
        );
    }

    pub(super) fn set(&self, side: u32, fault: LinkFault) {
        self.directions().entry(side).and_modify(|direction| direction.fault = fault);
    }

    fn run(&self, socket: &PacketSocket, mtu: usize) {
        let (mut inbox, mut rng) = (Inbox::new(mtu), fastrand::Rng::new());
        let mut queue: BTreeMap<(Time, u64), (u32, Vec<u8>)> = BTreeMap::new();
        let (mut serial, mut held) = (0, 0);
        loop {
            socket.receive(&mut inbox).expect("the shaper's socket works");
            let (time, mut directions) = (now(), self.directions());
            for (side, frame) in inbox.frames() {
                let Some(direction) = directions.get_mut(&side).filter(|_| held < QUEUE_BYTES)
                else {
                    continue;
                };
                for delay in direction.fault.fate(&mut rng).into_iter().flatten() {
                    let Some(transit) = direction.transmitter.send(time, frame.len()) else {
                        continue;
                    };
                    (serial, held) = (serial + 1, held + frame.len());
                    queue.insert((time + transit + delay, serial), (side, frame.to_vec()));
                }
            }
            while let Some((side, frame)) =
                queue.first_entry().filter(|due| due.key().0 <= time).map(|due| due.remove())
            {
                held -= frame.len();
                let Direction { fault, exit: (socket, interface), .. } = &directions[&side];
                if !fault.is_cut() {
                    socket.send([(*interface, &frame[..])].into_iter());
                }
            }
            drop(directions);
            let wait = queue.first_key_value().map(|((due, _), _)| due.since(now()).into());
            let _ = ppoll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], wait, None);
        }
    }
}
