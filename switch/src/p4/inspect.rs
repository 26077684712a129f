//! A P4 program's registers, by name.

use paxlab_p4::internal::Array;
use paxlab_wire::internal::{Config, Instance, Round, canonical};
use serde::{Deserialize, Serialize};

use super::image::Image;
use crate::inspect::{Contents, SlotContents, most_slots};
use crate::registers::Registers;

/// At most so many cells of an array are read, and at most so many bytes.
const MOST_CELLS: usize = 4096;
const MOST_BYTES: usize = 1 << 18;

/// One register array.
#[derive(Debug, Serialize, Deserialize)]
pub struct ArrayContents {
    /// With the names of the controls around it.
    pub name: String,
    /// The width of a cell.
    pub bits: usize,
    /// The number of cells.
    pub size: usize,
    /// How many are not zero. Nothing if it cannot be read.
    pub used: Option<usize>,
    /// The last of those, each after its index. A value is its 64-bit words, the lowest first.
    pub cells: Vec<(usize, Vec<u64>)>,
}

/// Gives a cell's words, unless its array cannot be read.
type Reader<'a> = &'a dyn Fn(&Array, usize) -> Option<Vec<u64>>;

fn array_contents(array: &Array, read: Reader<'_>, only: Option<usize>) -> ArrayContents {
    let is_used =
        |at: &usize| read(array, *at).is_some_and(|words| words.iter().any(|it| *it != 0));
    let used = Vec::from_iter((0..array.size).filter(is_used));
    let shown = match only.filter(|_| array.size > 1) {
        Some(only) => Vec::from_iter(Some(only).filter(|it| *it < array.size)),
        None if array.size == 1 => vec![0],
        None => used
            [used.len().saturating_sub(MOST_CELLS.min(8 * MOST_BYTES / array.bits.max(1)))..]
            .into(),
    };
    ArrayContents {
        name: array.name.clone(),
        bits: array.bits,
        size: array.size,
        used: read(array, 0).map(|_| used.len()),
        cells: shown.into_iter().filter_map(|at| Some((at, read(array, at)?))).collect(),
    }
}

impl Image {
    /// The slots of a program that names its registers as ours does.
    fn slots(
        &self,
        config: &Config,
        read: Reader<'_>,
        only: Option<Instance>,
    ) -> Option<(usize, Vec<SlotContents>)> {
        let value_bytes = config.params.layout.value_bytes;
        let [instances, rnds, vrnds] =
            ["instances", "rnds", "vrnds"].map(|name| self.program.register(name).ok());
        let (instances, rnds, vrnds) = (instances?, rnds?, vrnds?);
        let parts = Vec::from_iter(
            (0..).map_while(|part| self.program.register(&format!("values{part}")).ok()),
        );
        let word = |array: &Array, at: usize| {
            read(array, at).and_then(|it| it.first().copied()).unwrap_or(0)
        };
        let mut held = Vec::from_iter(
            (0..instances.size).map(|at| (word(instances, at), at)).filter(|it| it.0 > 0),
        );
        let used = held.len();
        held.retain(|it| only.is_none_or(|only| only.0 == it.0));
        held.sort_unstable();
        let slot =
            |(instance, at): &(u64, usize)| {
                let mut bits = Vec::new();
                for part in &parts {
                    let words = read(part, *at)?;
                    bits.extend((0..part.bits).rev().map(|bit| {
                        words.get(bit / 64).map_or(0, |it| (it >> (bit % 64)) as u8 & 1)
                    }));
                }
                let value = Vec::from_iter(
                    bits.chunks(8).map(|byte| byte.iter().fold(0, |all, bit| all << 1 | bit)),
                );
                let [rnd, vrnd] = [rnds, vrnds].map(|array| Round(word(array, *at) as u32));
                let vote = (vrnd.0 > 0).then(|| (vrnd, canonical(&value, value_bytes).into()));
                Some(SlotContents { instance: Instance(*instance), rnd, vote })
            };
        Some((
            used,
            held[held.len().saturating_sub(most_slots(value_bytes))..]
                .iter()
                .filter_map(slot)
                .collect(),
        ))
    }

    /// With `only`, no other instance's cells.
    pub fn contents_by(
        &self,
        config: &Config,
        read: Reader<'_>,
        only: Option<Instance>,
    ) -> Contents {
        let word = |name: &str| {
            let array = self.program.register(name).ok().filter(|_| self.has_agent());
            array.and_then(|array| read(array, 0)?.first().copied()).unwrap_or(0)
        };
        let slots =
            if self.has_agent() { config.params.window.next_power_of_two() } else { u64::MAX };
        let index = only.map(|instance| (instance.0 % slots) as usize);
        let (used, slots) =
            self.slots(config, read, only).filter(|_| self.has_agent()).unwrap_or_default();
        Contents {
            promise: Round(word("promise") as u32),
            trim: Instance(word("trim")),
            highest_vote: Instance(word("highest_vote")),
            stamps: (word("round") > 0)
                .then(|| (Round(word("round") as u32), Instance(word("next_instance")))),
            used,
            slots,
            has_marks: self.has_agent(),
            arrays: self
                .program
                .registers
                .iter()
                .map(|array| array_contents(array, read, index))
                .collect(),
        }
    }

    /// The same, for an embedded program.
    pub fn contents(
        &self,
        config: &Config,
        registers: &Registers,
        only: Option<Instance>,
    ) -> Contents {
        self.contents_by(
            config,
            &|array, at| Some(registers.arrays().cell(array, at).collect()),
            only,
        )
    }
}
