//! Watches every vote, so that two chosen values are caught even if no learner sees both.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use paxlab_hosts::internal::{Entry, Line};
use paxlab_wire::internal::{
    Datagram, Header, Instance, Kind, Layout, NodeId, Outbox, PAXOS_PORT, Params, Protocol, Round,
    Time, canonical,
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
    /// In NetPaxos, how many requests each switch has passed on.
    passed_on: BTreeMap<NodeId, Instance>,
    /// The first thing that went wrong.
    pub(super) violation: Option<BadChoice>,
}

/// After its source address.
fn vote<'a>(layout: &Layout, frame: &'a [u8]) -> Option<(Ipv4Addr, Header, &'a [u8])> {
    let datagram = Datagram::parse(frame).filter(|datagram| datagram.port == PAXOS_PORT)?;
    let (header, value) = layout.parse(datagram.payload)?;
    (header.kind == Kind::Vote).then_some((datagram.source, header, value))
}

/// Whether so many identical votes in `round` choose a value.
fn chooses(topology: &Topology, round: Round, votes: usize) -> bool {
    let all = usize::from(topology.members.acceptors);
    let is_fast = match topology.params.protocol {
        Protocol::Classic | Protocol::Disk => false,
        Protocol::Fast | Protocol::Speculative => round.0 % 4 == 2,
        Protocol::Netpaxos => true,
    };
    if is_fast { 2 * votes + all / 2 + 1 > 2 * all } else { 2 * votes > all }
}

impl Oracle {
    /// Looks at the frames that the acceptor `sender` has just made, on taking `cause`.
    pub(super) fn watch(
        &mut self,
        topology: &Topology,
        now: Time,
        sender: NodeId,
        out: &Outbox,
        cause: Option<&[u8]>,
    ) {
        let Params { layout, protocol, .. } = topology.params;
        if protocol == Protocol::Netpaxos {
            return self.watch_order(topology, now, sender, out);
        }
        let mut last = std::ptr::null();
        for frame in out.frames().map(|(_, frame)| frame).chain(out.looped()) {
            // The copies of a multicast are one vote.
            if std::mem::replace(&mut last, frame.as_ptr()) == frame.as_ptr() {
                continue;
            }
            let Some((source, header, value)) = vote(&layout, frame) else { continue };
            // Someone's own acceptor may leave the source address as it was.
            let is_own =
                source == sender.ip() || cause.is_some_and(|it| vote(&layout, it).is_none());
            // A disk stores any write, but one that finds a later ballot there counts for nothing.
            if is_own && !(protocol == Protocol::Disk && header.vround > header.round) {
                self.count(topology, now, sender, header, value);
            }
        }
    }

    /// In NetPaxos, a switch's nth request to the learners is its vote for instance n.
    fn watch_order(&mut self, topology: &Topology, now: Time, sender: NodeId, out: &Outbox) {
        let peers = &topology.node(sender).peers;
        let passed_on =
            out.frames().filter(|(port, _)| peers[port.index()] == topology.members.learners[0]);
        for datagram in passed_on.filter_map(|(_, frame)| Datagram::parse(frame)) {
            let request = topology.params.layout.parse(datagram.payload);
            let Some((header, value)) = request.filter(|_| datagram.port == PAXOS_PORT) else {
                continue;
            };
            let instance = self.passed_on.entry(sender).or_default();
            *instance = instance.next();
            let header = Header { instance: *instance, ..header };
            self.count(topology, now, sender, header, value);
        }
    }

    fn count(
        &mut self,
        topology: &Topology,
        now: Time,
        sender: NodeId,
        header: Header,
        value: &[u8],
    ) {
        let layout = topology.params.layout;
        let Votes { values, tallies, chosen } = self.instances.entry(header.instance).or_default();
        let value = canonical(value, layout.value_bytes);
        let which = values.iter().position(|known| known == value).unwrap_or_else(|| {
            values.push(value.to_vec());
            values.len() - 1
        });
        let voters = tallies.entry((header.round, which)).or_default();
        voters.insert(sender);
        if !chooses(topology, header.round, voters.len()) {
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
        // After a collision among the switches, NetPaxos's learners no longer number as they do.
        let is_collision =
            |(_, votes): &(&Instance, &Votes)| votes.chosen.is_none() && votes.values.len() > 1;
        let collision =
            (!self.passed_on.is_empty()).then(|| self.instances.iter().find(is_collision));
        let end = collision.flatten().map_or(Instance(u64::MAX), |(instance, _)| *instance);
        // Damage is for the check to tell of.
        let _ = log.lines(0, |line, _| {
            let Line::Entry(Entry { instance, value, .. }) = line else { return Ok(()) };
            let votes = self.instances.get(&instance);
            if instance < end
                && votes.and_then(|votes| Some(&votes.values[votes.chosen?.1][..])) != Some(value)
            {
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
