//! The control plane: all that is set from outside the program.

mod commands;
mod replication;
pub(crate) mod stf;
mod tables;
mod words;

use std::collections::{BTreeMap, BTreeSet};

use crate::hash::Algorithm;
use crate::meter::Meters;
use crate::program::Program;
use crate::table::{Call, Entries};
use replication::Multicast;

/// Where the clones of a session go.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mirror {
    pub(crate) port: Option<u16>,
    pub(crate) group: Option<u64>,
}

/// What an action profile holds, by handle.
#[derive(Debug, Default)]
pub(crate) struct Members {
    pub(crate) calls: Vec<Call>,
    /// Each in the order of its members' handles.
    groups: Vec<Vec<usize>>,
}

impl Members {
    pub(crate) fn choose(&self, group: usize, hash: u64) -> Option<&Call> {
        let group = self.groups.get(group)?;
        // bmv2 keeps 32 bits of the hash.
        self.calls.get(group[(hash as u32 as usize).checked_rem(group.len())?])
    }
}

/// The lists are in the program's order.
#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) tables: Vec<Entries>,
    pub(crate) profiles: Vec<Members>,
    pub(crate) meters: Vec<Meters>,
    pub(crate) algorithms: Vec<Algorithm>,
    pub(crate) value_sets: Vec<BTreeSet<u128>>,
    pub(crate) mirrors: BTreeMap<u64, Mirror>,
    multicast: Multicast,
    /// The words that the entries have taken.
    used_words: usize,
}

impl Settings {
    pub(crate) fn new(program: &Program) -> Settings {
        Settings {
            tables: program.tables.iter().map(|table| table.initial.clone()).collect(),
            profiles: program.profiles.iter().map(|_| Members::default()).collect(),
            meters: program.meters.iter().map(|_| Meters::default()).collect(),
            algorithms: program.calculations.iter().map(|it| it.algorithm).collect(),
            value_sets: vec![BTreeSet::new(); program.value_sets.len()],
            mirrors: BTreeMap::new(),
            multicast: Multicast::default(),
            used_words: 0,
        }
    }

    /// The replication id and the port of a group's copy number `at`.
    pub(crate) fn replica(&self, group: u64, at: usize) -> Option<(u16, u16)> {
        self.multicast.replica(group, at)
    }
}
