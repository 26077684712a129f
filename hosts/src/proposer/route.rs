//! Which coordinator gets a proposer's requests, and by which way.

use paxlab_wire::internal::{
    Config, Header, Instance, Kind, NodeId, Outbox, Post, Round, Target, Term, Time,
};

pub(super) struct Route {
    leader: NodeId,
    term: Term,
    /// When the leader last said that it leads.
    heard: Time,
    /// While the leader is silent, a coordinator that answers, and may hand requests on to it.
    stand_in: Option<NodeId>,
}

impl Route {
    pub(super) fn new(config: &Config) -> Route {
        let leader = config.members.coordinators.first().copied().unwrap_or_default();
        Route { leader, term: Term(0), heard: Time(0), stand_in: None }
    }

    /// Takes a coordinator's word on what it leads. Returns whether an earlier term has ended,
    /// so that what was sent in it is most likely lost.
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
                let earlier = std::mem::replace(
                    self,
                    Route { leader: from, term, heard: now, stand_in: None },
                );
                return (from, term) != (earlier.leader, earlier.term) && earlier.term != Term(0);
            }
            None if silent && config.members.coordinators.contains(&from) => {
                self.stand_in = Some(from)
            }
            _ => {}
        }
        false
    }

    /// To the multicast group where that leads to the leader, else to the leader's own address.
    pub(super) fn send(&self, config: &Config, post: &Post, value: &[u8], out: &mut Outbox) {
        let to = self.stand_in.unwrap_or(self.leader);
        let header = Header::new(Kind::Accept, Instance(0), Round(0));
        match post.way(to) {
            Some((0, way)) if config.ports[way.port.index()].requests_to == Some(to) => {
                post.paxos_on(way.port, Target::Group, &header, value, out);
            }
            _ => post.paxos(to, &header, value, out),
        }
    }
}
