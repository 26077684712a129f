//! What a learner does with a vote or a decision, and with one that goes against its log.

use paxlab_wire::internal::{
    Config, Datagram, GROUP, Instance, Kind, NodeId, Outbox, Port, Time, canonical,
};

use super::Learner;
use super::ballots::Vote;

/// Further conflicts are only counted.
const CONFLICTS_KEPT: u64 = 100;

impl Learner {
    /// Whether `instance` is still to run, and near enough to keep in memory.
    pub(super) fn awaits(&mut self, instance: Instance) -> bool {
        let near = instance <= self.store.last().plus(self.catch_up.reach);
        self.counters.too_far_ahead += u64::from(!near);
        near && instance > self.store.last()
    }

    fn contradicts(&mut self, instance: Instance, value: &[u8]) -> bool {
        let value_bytes = self.config.params.layout.value_bytes;
        instance <= self.store.last()
            && self.store.contradicts(instance, canonical(value, value_bytes))
    }

    /// Records each second value. One that cannot be written is tried again.
    pub(super) fn report_conflicts(&mut self, out: &mut Outbox) {
        self.ballots.conflicts.retain_mut(|conflict| {
            if self.counters.conflicts < CONFLICTS_KEPT {
                conflict.logged =
                    conflict.logged.take().or_else(|| self.store.value(conflict.instance));
                if (self.witness)(conflict).is_err() {
                    return true;
                }
                out.news
                    .push(format!("saw a second value chosen in instance {}", conflict.instance));
            }
            self.counters.conflicts += 1;
            false
        });
    }

    /// Nothing for a Paxos message that is no vote, or is malformed.
    pub(super) fn read_vote<'a>(
        &mut self,
        port: Port,
        datagram: &Datagram<'a>,
    ) -> Option<Vote<'a>> {
        let parsed = self.config.params.layout.parse(datagram.payload);
        if parsed.is_some_and(|(header, _)| header.kind != Kind::Vote) {
            return None;
        }
        let vote = parsed.and_then(|(header, value)| {
            let voter = self.voter(port, datagram, header.acceptor)?;
            Some(Vote { instance: header.instance, round: header.round, value, voter })
        });
        self.counters.malformed += u64::from(vote.is_none());
        vote
    }

    fn voter(&self, port: Port, datagram: &Datagram<'_>, id: u64) -> Option<NodeId> {
        let Config { params, members, ports, .. } = &self.config;
        // A vote that is addressed to us has come around a fault, by whichever interface.
        let by_interface = ports.get(port.index()).and_then(|port| port.votes_of);
        let voter = match by_interface.filter(|_| datagram.destination == GROUP) {
            Some(acceptor) => acceptor,
            None if params.layout.acceptor_id_bits > 0 => NodeId(id.try_into().ok()?),
            None => NodeId::from_ip(datagram.source)?,
        };
        members.is_acceptor(voter).then_some(voter)
    }

    pub(super) fn vote(&mut self, vote: &Vote<'_>) {
        self.counters.votes += 1;
        self.catch_up.horizon = self.catch_up.horizon.max(vote.instance);
        if self.awaits(vote.instance) {
            self.ballots.vote(vote);
        } else if self.contradicts(vote.instance, vote.value) {
            self.ballots.dissent(vote);
        }
    }

    /// Takes the word of `from`. A value that is `copied` has been answered already.
    pub(super) fn decide(
        &mut self,
        now: Time,
        from: NodeId,
        instance: Instance,
        value: &[u8],
        copied: bool,
    ) {
        if self.awaits(instance) {
            self.ballots.decide(instance, value, from, copied);
            self.catch_up.answered(now, instance);
            *if copied { &mut self.counters.copied } else { &mut self.counters.repaired } += 1;
        } else if self.contradicts(instance, value) {
            self.ballots.conflict(instance, value, None, vec![from])
        }
    }
}
