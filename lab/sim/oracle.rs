//! Watches every vote, so that two chosen values are caught even if no learner sees both.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use paxlab_hosts::internal::{Entry, Line};
use paxlab_wire::internal::{
    Datagram, Header, Instance, Kind, Layout, NodeId, PAXOS_PORT, Round, Time, canonical,
};

use crate::record::describe::{contrast, describe};
use crate::record::file::Record;
use crate::topology::Topology;

#[derive(Default)]
struct Votes {
    /// Each distinct value once.
    values: Vec<Vec<u8>>,
    /// The voters for each round and value. It counts for itself, not with the nodes' code.
    tallies: BTreeMap<(Round, usize), BTreeSet<NodeId>>,
    chosen: Option<(Round, usize)>,
}

pub(crate) struct BadChoice {
    pub(crate) at: Time,
    pub(crate) instance: Instance,
    /// Where two values were chosen, their rounds.
    pub(crate) rounds: Option<[Round; 2]>,
    pub(super) text: String,
}

#[derive(Default)]
pub(super) struct Oracle {
    instances: BTreeMap<Instance, Votes>,
    /// The first thing that went wrong.
    pub(super) violation: Option<BadChoice>,
}

/// After its source address.
fn vote<'a>(layout: &Layout, frame: &'a [u8]) -> Option<(Ipv4Addr, Header, &'a [u8])> {
    let datagram = Datagram::parse(frame).filter(|datagram| datagram.port == PAXOS_PORT)?;
    let (header, value) = layout.parse(datagram.payload)?;
    (header.kind == Kind::Vote).then_some((datagram.source, header, value))
}

impl Oracle {
    /// Looks at a frame that `sender` has just made, on taking `cause`.
    pub(super) fn watch(
        &mut self,
        topology: &Topology,
        now: Time,
        sender: NodeId,
        frame: &[u8],
        cause: Option<&[u8]>,
    ) {
        let layout = topology.params.layout;
        let Some((source, header, value)) = vote(&layout, frame) else { return };
        // Someone's own acceptor may leave the source address as it was.
        if source != sender.ip() && cause.is_none_or(|cause| vote(&layout, cause).is_some()) {
            return;
        }
        let Votes { values, tallies, chosen } = self.instances.entry(header.instance).or_default();
        let value = canonical(value, layout.value_bytes);
        let which = values.iter().position(|known| known == value).unwrap_or_else(|| {
            values.push(value.to_vec());
            values.len() - 1
        });
        let voters = tallies.entry((header.round, which)).or_default();
        voters.insert(sender);
        if 2 * voters.len() <= topology.members.acceptors.into() {
            return;
        }
        let first = *chosen.get_or_insert((header.round, which));
        if first.1 != which && self.violation.is_none() {
            let [one, other] = contrast([&values[first.1], &values[which]], layout.value_bytes);
            let tell = |value: String, choice: (Round, usize)| {
                let names: Vec<&str> =
                    tallies[&choice].iter().map(|id| topology.name_of(*id)).collect();
                format!("{} by {} in round {}", value, names.join(", "), choice.0)
            };
            let text = format!(
                "instance {}: two values were chosen: {}, and {}",
                header.instance,
                tell(one, first),
                tell(other, (header.round, which))
            );
            let (instance, rounds) = (header.instance, Some([first.0, header.round]));
            self.violation = Some(BadChoice { at: now, instance, rounds, text });
        }
    }

    /// A recovery chooses afresh what lies beyond the longest log, and only that.
    pub(super) fn reopen(&mut self, after: Instance) {
        self.instances.split_off(&after.next());
    }

    /// Looks for anything in a log that no majority chose.
    pub(super) fn audit(&mut self, now: Time, log: &Record, value_bytes: usize) {
        // Damage is for the check to tell of.
        let _ = log.lines(0, |line, _| {
            let Line::Entry(Entry { instance, value, .. }) = line else { return Ok(()) };
            let votes = self.instances.get(&instance);
            if votes.and_then(|votes| Some(&votes.values[votes.chosen?.1][..])) != Some(value) {
                let text = format!(
                    "instance {instance}: {} has {}, which was not chosen",
                    log.name,
                    describe(value, value_bytes)
                );
                self.violation.get_or_insert(BadChoice { at: now, instance, rounds: None, text });
            }
            Ok(())
        });
    }
}
