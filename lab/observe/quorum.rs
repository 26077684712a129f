//! The quorums that one request's frames make, where they make them.

use std::collections::BTreeMap;

use paxlab_wire::internal::{Instance, NodeId, Protocol, Quorums, Round};
use serde_json::json;

use super::decode::Decoded;
use super::journey::Stop;
use crate::base::message::Body;
use crate::topology::{Role, Topology};

/// What frames must share to count together.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Subject {
    instance: Instance,
    round: Round,
    /// That of a speculative log.
    hash: Option<u64>,
}

pub(super) struct Tallies<'a> {
    topology: &'a Topology,
    quorums: Quorums,
    /// By the node that counts them.
    voters: BTreeMap<(NodeId, Subject), Vec<&'a str>>,
}

impl<'a> Tallies<'a> {
    pub(super) fn new(topology: &'a Topology) -> Tallies<'a> {
        let quorums = Quorums::new(topology.params.protocol, topology.members.acceptors);
        Tallies { topology, quorums, voters: BTreeMap::new() }
    }

    /// Who votes with this frame, for what, and how many must.
    fn vote(&self, decoded: &Decoded<'_>) -> Option<(NodeId, Subject, usize)> {
        if let Some((round, hash)) = decoded.log_hash() {
            let subject = Subject { instance: decoded.instance()?, round, hash: Some(hash) };
            return Some((decoded.sender()?, subject, self.quorums.superquorum));
        }
        let Body::Paxos(header, _) = decoded.body else { return None };
        if self.topology.params.protocol == Protocol::Netpaxos {
            return Some((decoded.frame.hop[0], Subject::default(), self.quorums.fast));
        }
        let subject = Subject { instance: header.instance, round: header.round, hash: None };
        let voter = decoded.voter().filter(|_| decoded.kind == "2B" && !decoded.is_overtaken())?;
        Some((voter, subject, self.quorums.of(header.round)))
    }

    /// Takes a frame at a running node. Returns the quorum that it completes.
    pub(super) fn count(&mut self, decoded: &Decoded<'_>, after_us: f64) -> Option<Stop> {
        let (topology, to) = (self.topology, decoded.frame.hop[1]);
        // Learners count what is multicast, and any node what is addressed to it.
        let counts = decoded.addressee().map_or(topology.node(to).is(Role::Learner), |it| it == to);
        let (voter, subject, quorum) =
            self.vote(decoded).filter(|_| counts && decoded.frame.lost.is_none())?;
        let (voters, voter) =
            (self.voters.entry((to, subject)).or_default(), topology.name_of(voter));
        if voters.contains(&voter) {
            return None;
        }
        voters.push(voter);
        let Subject { instance, round, hash } = subject;
        let what = match (instance.0, hash) {
            (0, _) => "it came next from".into(),
            (_, None) => format!("instance {instance} is chosen by"),
            (_, Some(_)) => format!("instance {instance} is answered alike by"),
        };
        (voters.len() == quorum).then(|| Stop {
            after_us,
            place: topology.name_of(to).into(),
            kind: "quorum",
            detail: format!(
                "{what} {quorum} of {}: {}",
                topology.members.acceptors,
                voters.join(", ")
            ),
            json: json!({
                "time_us": after_us, "to": topology.name_of(to), "type": "quorum",
                "instance": instance, "round": round, "acceptors": voters,
            }),
        })
    }
}
