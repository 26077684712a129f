//! Reading a switch's registers from outside, whether it runs or not.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use aya::maps::MapData;
use paxlab_wire::internal::{Config, Instance, Round, canonical};
use serde::{Deserialize, Serialize};

use crate::memory::Memory;
use crate::registers::{Registers, Word};

/// At most so many slots are read, and at most so many bytes of values.
const MOST_SLOTS: usize = 4096;
const MOST_BYTES: usize = 4 << 20;

/// What the registers hold.
#[derive(Debug, Serialize, Deserialize)]
pub struct Contents {
    /// The round that an acceptor has promised for all instances.
    pub promise: Round,
    /// Instances up to here are in a learner's log, and their slots may be reused.
    pub trim: Instance,
    /// No instance above this holds a vote.
    pub highest_vote: Instance,
    /// The round and the next instance of a coordinator that leads.
    pub stamps: Option<(Round, Instance)>,
    /// How many slots have been used.
    pub used: usize,
    /// The newest of them, in order.
    pub slots: Vec<SlotContents>,
}

/// One instance's registers.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct SlotContents {
    /// The instance that holds the slot.
    pub instance: Instance,
    /// The highest round that it has seen.
    pub rnd: Round,
    /// The round and the value of its last vote.
    pub vote: Option<(Round, Vec<u8>)>,
}

/// Maps the registers of the switch that `config` describes, without taking them from it.
pub fn inspect(config: &Config) -> io::Result<Registers> {
    let size = Registers::size(config);
    let memory = if config.kernel {
        let map =
            MapData::from_pin(config.registers.join("registers")).map_err(io::Error::other)?;
        Memory::shared(map.fd().as_fd(), size)
    } else {
        let file = File::options().read(true).write(true).open(&config.registers)?;
        if file.metadata()?.len() < size as u64 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Memory::shared(file.as_fd(), size)
    };
    Ok(Registers::new(memory?, config))
}

impl Registers {
    /// With `only`, no other instance's slot.
    pub fn contents(&self, config: &Config, only: Option<Instance>) -> Contents {
        let value_bytes = config.params.layout.value_bytes;
        let mut held: Vec<Instance> = self.tags().collect();
        let used = held.len();
        held.retain(|instance| only.is_none_or(|only| only == *instance));
        held.sort_unstable();
        let newest = held.len().saturating_sub(MOST_SLOTS.min(MOST_BYTES / value_bytes));
        let slots = held[newest..].iter().filter_map(|instance| {
            let mut slot = self.peek(*instance)?;
            slot.vote
                .iter_mut()
                .for_each(|(_, value)| *value = canonical(value, value_bytes).into());
            Some(slot)
        });
        let round = self.get(Word::Gate).checked_sub(1).map(|round| Round(round as u32));
        Contents {
            promise: Round(self.get(Word::Promise) as u32),
            trim: Instance(self.get(Word::Trim)),
            highest_vote: Instance(self.get(Word::High)),
            stamps: round.map(|round| (round, Instance(self.get(Word::Next)))),
            used,
            slots: slots.collect(),
        }
    }
}
