//! Reading a switch's registers from outside, whether it runs or not.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use aya::maps::MapData;
use paxlab_wire::internal::{Config, Instance, Round, canonical};
use serde::{Deserialize, Serialize};

use crate::memory::Memory;
use crate::p4::image::Image;
use crate::p4::inspect::ArrayContents;
use crate::registers::{Registers, Word};

/// At most so many slots are read, and at most so many bytes of values.
const MOST_SLOTS: usize = 4096;
const MOST_BYTES: usize = 4 << 20;

pub(crate) fn most_slots(value_bytes: usize) -> usize {
    MOST_SLOTS.min(MOST_BYTES / value_bytes)
}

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
    /// False for a P4 program that is not like ours, of which only the arrays can be shown.
    pub has_marks: bool,
    /// Those of a P4 program.
    pub arrays: Vec<ArrayContents>,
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

/// Reads the registers of the switch that `config` describes, without taking them from it.
pub fn inspect(config: &Config, only: Option<Instance>) -> io::Result<Contents> {
    let image = config.program().map(Image::read).transpose()?;
    let size = Registers::size(config) + image.as_ref().map_or(0, Image::memory_bytes);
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
    let registers = Registers::new(memory?, config);
    Ok(match image {
        Some(image) => image.contents(config, &registers, only),
        None => registers.contents(config, only),
    })
}

impl Registers {
    /// The slot of `instance`. On a disk it is that of the block with the newest value.
    pub(crate) fn newest(&self, instance: Instance) -> Option<SlotContents> {
        let slots = self.rings().filter_map(|ring| ring.peek(instance));
        slots.max_by_key(|slot| slot.vote.as_ref().map(|(round, _)| *round))
    }

    /// With `only`, no other instance's slot.
    pub fn contents(&self, config: &Config, only: Option<Instance>) -> Contents {
        let value_bytes = config.params.layout.value_bytes;
        let mut held: Vec<Instance> = self.tags().collect();
        let used = held.len();
        held.retain(|instance| only.is_none_or(|only| only == *instance));
        held.sort_unstable();
        held.dedup();
        let newest = held.len().saturating_sub(most_slots(value_bytes));
        let slots = held[newest..].iter().filter_map(|instance| {
            let mut slot = self.newest(*instance)?;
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
            has_marks: true,
            arrays: Vec::new(),
        }
    }
}
