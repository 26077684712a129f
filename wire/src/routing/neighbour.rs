//! Whether the node at the other end of one port is heard.

use std::time::Duration;

use crate::ids::{NodeId, Port};
use crate::time::Time;

/// A link is down after this many of our own hellos with none from it. Counting those, and not
/// only time, forgives our own stalls.
const MISSED: u32 = 3;
/// The most hellos that a link that keeps failing must bring before it counts as up again.
const LONGEST_PROBATION: u32 = 8;
/// After so many hellos in a row, its past failures are forgotten.
const STEADY: u32 = 40;

#[derive(Debug)]
pub(super) struct Neighbour {
    pub(super) port: Port,
    pub(super) node: NodeId,
    /// Nothing until it has been heard or missed.
    pub(super) up: Option<bool>,
    /// Of its link states, as its last hello gave it.
    pub(super) digest: u64,
    heard_at: Time,
    missed: u32,
    /// Hellos since it was last missed, and how many it takes to be up.
    streak: u32,
    probation: u32,
}

impl Neighbour {
    /// Its silence counts from `due`.
    pub(super) fn new(port: Port, node: NodeId, due: Time) -> Neighbour {
        Neighbour {
            port,
            node,
            up: None,
            digest: 0,
            heard_at: due,
            missed: 0,
            streak: 0,
            probation: 0,
        }
    }

    /// Takes its hello. Returns whether that ends a silence.
    pub(super) fn hear(&mut self, now: Time, digest: u64) -> bool {
        (self.digest, self.heard_at, self.missed) = (digest, now, 0);
        self.streak = self.streak.saturating_add(1);
        if self.streak >= self.probation {
            self.up = Some(true);
        }
        if self.streak >= STEADY {
            self.probation = 0;
        }
        self.streak == 1
    }

    /// Called with each of our own hellos, which go every `interval`.
    pub(super) fn tick(&mut self, now: Time, interval: Duration) {
        self.missed = self.missed.saturating_add(1);
        if self.missed >= MISSED && now.since(self.heard_at) >= interval * 5 / 2 {
            if self.up == Some(true) {
                self.probation = (self.probation * 2).clamp(1, LONGEST_PROBATION);
            }
            (self.up, self.streak) = (Some(false), 0);
        }
    }
}
