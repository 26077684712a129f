//! Which coordinator gets a proposer's requests, and at which address.

use std::collections::BTreeMap;

use paxlab_wire::internal::{
    Config, Endpoint, Header, Instance, Kind, NodeId, Outbox, Round, Target, Term, Time,
};

pub(super) struct Route {
    leader: NodeId,
    term: Term,
    /// When the leader last said that it leads.
    heard: Time,
    /// While the leader is silent, the coordinators that offer to hand requests on, and when.
    standbys: BTreeMap<NodeId, Time>,
    /// Counts retries, so that each goes to another of them.
    retries: usize,
}

impl Route {
    pub(super) fn new(config: &Config) -> Route {
        let leader = config.members.coordinators.first().copied().unwrap_or_default();
        Route { leader, term: Term(0), heard: Time(0), standbys: BTreeMap::new(), retries: 0 }
    }

    /// Takes a coordinator's word on what it leads. Returns whether another term has begun, so
    /// that what was sent before is most likely lost.
    pub(super) fn pong(
        &mut self,
        config: &Config,
        now: Time,
        from: NodeId,
        leading: Option<Term>,
    ) -> bool {
        let silent = now.since(self.heard) >= config.params.election_timeout;
        match leading {
            Some(term) if term >= self.term || silent => {
                let is_new = from != self.leader || (term != self.term && self.term != Term(0));
                (self.leader, self.term, self.heard) = (from, term, now);
                self.standbys.clear();
                return is_new;
            }
            None if silent && config.members.coordinators.contains(&from) => {
                self.standbys.insert(from, now);
            }
            _ => {}
        }
        false
    }

    /// Whether acceptors take requests themselves, as far as it knows. They do in the first term.
    pub(super) fn is_direct(&self, config: &Config) -> bool {
        config.params.protocol.has_fast_terms() && self.term.max(Term(1)).is_fast()
    }

    /// A request got no answer in time.
    pub(super) fn retry(&mut self, config: &Config, now: Time) {
        self.retries += 1;
        self.standbys.retain(|_, heard| now.since(*heard) < config.params.election_timeout);
    }

    /// To the multicast group where that leads to the leader, else to the leader's own address.
    pub(super) fn send(
        &self,
        config: &Config,
        endpoint: &Endpoint,
        value: &[u8],
        out: &mut Outbox,
    ) {
        let standby = self.standbys.keys().nth(self.retries % self.standbys.len().max(1));
        let to = standby.copied().unwrap_or(self.leader);
        let header = Header::new(Kind::Accept, Instance(0), Round(0));
        let Some(route) = endpoint.router.route(to) else { return };
        let port = &config.ports[route.port.index()];
        // Multicast keeps to the planned path, and a loss may mean that this has failed further on.
        let trusted = self.retries == 0 || port.peer == to || config.params.hello.is_zero();
        if port.requests_to == Some(to) && trusted && !route.off_tree {
            endpoint.paxos_on(route.port, Target::Group, &header, value, out);
        } else {
            endpoint.paxos(to, &header, value, out);
        }
    }
}
