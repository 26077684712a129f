//! What a proposer does differently where there are fast terms: it sends to the acceptors, and
//! counts speculative answers.

use std::collections::BTreeSet;

use paxlab_wire::internal::{
    Config, Endpoint, Header, NodeId, Outbox, Quorums, Round, Target, Voters,
};

/// By multicast, so that a switch on the way gives all acceptors one order. Where that would miss
/// one of them, each gets a copy of its own.
pub(super) fn send(config: &Config, endpoint: &Endpoint, value: &[u8], out: &mut Outbox) {
    let routes = || config.members.each_acceptor().filter_map(|it| endpoint.router.route(it));
    if routes().any(|route| route.off_tree) {
        config
            .members
            .each_acceptor()
            .for_each(|it| endpoint.paxos(it, &Header::DIRECT, value, out));
        return;
    }
    for port in BTreeSet::from_iter(routes().map(|route| route.port)) {
        endpoint.paxos_on(port, Target::Group, &Header::DIRECT, value, out);
    }
}

/// The replicas that have answered one batch, for each round and hash of a speculative log.
#[derive(Default)]
pub(crate) struct Tentatives(Vec<((Round, u64), Voters)>);

impl Tentatives {
    /// Returns whether a superquorum has now answered alike.
    pub(crate) fn count(
        &mut self,
        quorums: Quorums,
        replica: NodeId,
        round: Round,
        hash: u64,
    ) -> bool {
        let at = self.0.iter().position(|(log, _)| *log == (round, hash)).unwrap_or_else(|| {
            self.0.push(((round, hash), Voters::default()));
            self.0.len() - 1
        });
        self.0[at].1.add(replica) >= quorums.superquorum
    }
}
