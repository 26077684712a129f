//! Match-action tables and their entries.

use std::collections::{BTreeSet, HashMap};

use num_bigint::BigInt;

use crate::bits;
use crate::number::to_limbs;
use crate::program::Field;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum MatchKind {
    Exact,
    Lpm,
    Ternary,
    Range,
}

#[derive(Debug)]
pub(crate) struct Key {
    pub(crate) name: String,
    pub(crate) kind: MatchKind,
    pub(crate) field: Field,
    /// The bits of the field that count.
    pub(crate) mask: Vec<u64>,
}

/// What an entry asks of one field.
#[derive(Debug)]
pub(crate) enum Match {
    Exact(BigInt),
    Prefix(BigInt, usize),
    Masked(BigInt, BigInt),
    Between(BigInt, BigInt),
}

/// An action, and its parameters as they lie in the PHV.
#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub(crate) action: usize,
    pub(crate) data: Vec<u64>,
}

#[derive(Clone, Debug)]
pub(crate) enum Outcome {
    Call(Call),
    /// These two are handles in the table's action profile.
    Member(usize),
    Group(usize),
}

/// What a table is. Nodes are what follows it.
#[derive(Debug)]
pub(crate) struct Table {
    pub(crate) name: String,
    pub(crate) keys: Vec<Key>,
    pub(crate) size: usize,
    /// Each action with the node that follows it.
    pub(crate) actions: Vec<(usize, Option<usize>)>,
    /// In place of those, the nodes that follow a hit and a miss.
    pub(crate) after_hit: Option<Option<usize>>,
    pub(crate) after_miss: Option<Option<usize>>,
    /// The node that follows when no action ran.
    pub(crate) after_nothing: Option<usize>,
    pub(crate) profile: Option<usize>,
    pub(crate) meter: Option<usize>,
    /// The name of its direct counter.
    pub(crate) counter: Option<String>,
    /// What the program gives it, and whether that is final.
    pub(crate) initial: Entries,
    pub(crate) fixed_entries: bool,
    pub(crate) fixed_default: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    /// A value and a mask for each key, or the ends of a range, and last the rank. With only exact
    /// keys, the values alone.
    pattern: Vec<u64>,
    pub(crate) outcome: Outcome,
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
}

/// What a table holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entries {
    pub(crate) default: Option<Outcome>,
    by_handle: Vec<Option<Entry>>,
    by_pattern: HashMap<Vec<u64>, usize>,
    /// Each handle after its rank. The first that matches wins.
    ranked: BTreeSet<(u64, usize)>,
    free: BTreeSet<usize>,
}

impl Table {
    fn is_exact(&self) -> bool {
        self.keys.iter().all(|key| key.kind == MatchKind::Exact)
    }

    pub(crate) fn takes_priority(&self) -> bool {
        self.keys.iter().any(|key| matches!(key.kind, MatchKind::Ternary | MatchKind::Range))
    }

    /// `matches` has one for each key. The lowest `priority` wins.
    fn pattern(&self, matches: &[Match], priority: u64) -> Result<Vec<u64>, String> {
        let (mut pattern, mut rank) = (Vec::new(), 0);
        for (key, wanted) in self.keys.iter().zip(matches) {
            let (bits, all) = (key.field.bits, BigInt::from(-1));
            let (value, mask) = match wanted {
                Match::Between(low, high) if low > high => {
                    return Err(format!("the range of {} ends before it starts", key.name));
                }
                Match::Between(low, high) => {
                    pattern.extend([to_limbs(low, bits), to_limbs(high, bits)].concat());
                    continue;
                }
                Match::Prefix(_, length) if *length > bits => {
                    return Err(format!("{} has {bits} bits, so no prefix of {length}", key.name));
                }
                Match::Prefix(value, length) => {
                    rank = (bits - length) as u64;
                    (value, all << rank)
                }
                Match::Exact(value) => (value, all),
                Match::Masked(value, mask) => (value, mask.clone()),
            };
            let both = |a: Vec<u64>, b: &[u64]| Vec::from_iter(a.iter().zip(b).map(|(a, b)| a & b));
            let mask = both(to_limbs(&mask, bits), &key.mask);
            pattern.extend(both(to_limbs(value, bits), &mask));
            pattern.extend(mask.into_iter().filter(|_| !self.is_exact()));
        }
        pattern.extend((!self.is_exact()).then_some(if self.takes_priority() {
            priority
        } else {
            rank
        }));
        Ok(pattern)
    }

    fn matches(&self, mut pattern: &[u64], mut key: &[u64]) -> bool {
        self.keys.iter().all(|Key { kind, field, .. }| {
            let len = bits::limbs(field.bits);
            let (have, first, second) = (&key[..len], &pattern[..len], &pattern[len..2 * len]);
            (key, pattern) = (&key[len..], &pattern[2 * len..]);
            if *kind == MatchKind::Range {
                return first.iter().rev().le(have.iter().rev())
                    && have.iter().rev().le(second.iter().rev());
            }
            have.iter().zip(first).zip(second).all(|((have, value), mask)| have & mask == *value)
        })
    }
}

impl Entries {
    /// Returns the new entry's handle.
    pub(crate) fn add(
        &mut self,
        table: &Table,
        matches: &[Match],
        priority: u64,
        outcome: Outcome,
    ) -> Result<usize, String> {
        let pattern = table.pattern(matches, priority)?;
        if table.keys.is_empty() {
            return Err(format!("{} has no key, so it takes only a default action", table.name));
        } else if self.by_pattern.contains_key(&pattern) {
            return Err(format!("{} has an entry for this key already", table.name));
        } else if self.by_pattern.len() >= table.size {
            return Err(format!("{} is full: its size is {}", table.name, table.size));
        }
        let handle = self.free.pop_first().unwrap_or_else(|| {
            self.by_handle.push(None);
            self.by_handle.len() - 1
        });
        self.ranked
            .extend(pattern.last().filter(|_| !table.is_exact()).map(|rank| (*rank, handle)));
        self.by_pattern.insert(pattern.clone(), handle);
        self.by_handle[handle] = Some(Entry { pattern, outcome, packets: 0, bytes: 0 });
        Ok(handle)
    }

    pub(crate) fn get_mut(&mut self, handle: usize) -> Option<&mut Entry> {
        self.by_handle.get_mut(handle)?.as_mut()
    }

    pub(crate) fn remove(&mut self, handle: usize) -> Option<()> {
        let Entry { pattern, .. } = self.by_handle.get_mut(handle)?.take()?;
        self.ranked.remove(&(*pattern.last()?, handle));
        self.by_pattern.remove(&pattern);
        self.free.insert(handle);
        Some(())
    }

    pub(crate) fn clear(&mut self) {
        *self = Entries { default: self.default.take(), ..Entries::default() };
    }

    /// The most entries that a look-up compares.
    pub(crate) fn scanned(&self) -> usize {
        self.ranked.len()
    }

    /// The handle of the entry that `key` hits.
    pub(crate) fn find(&self, table: &Table, key: &[u64]) -> Option<usize> {
        if self.ranked.is_empty() {
            return self.by_pattern.get(key).copied();
        }
        let mut handles = self.ranked.iter().map(|(_, handle)| *handle);
        handles.find(|at| {
            self.by_handle[*at].as_ref().is_some_and(|it| table.matches(&it.pattern, key))
        })
    }
}
