//! A learner of Fast Paxos. It has a collision repaired at once. If the acceptors are out of step,
//! it first lets the requests run dry, since only then can the leader bring them level.

use paxlab_wire::internal::{
    Datagram, Instance, Machine, Message, NodeId, Outbox, PAXOS_PORT, Part, Port, Status, Time,
};

use super::{Decisions, Learner};

pub(super) struct Fast {
    pub(super) learner: Learner,
    pub(super) decisions: Decisions,
    /// The last instance that each acceptor is known to have given out.
    levels: Vec<Instance>,
    /// The last instance that was found to block the log with two values.
    collided: Instance,
    /// When it last asked for repairs.
    asked_at: Time,
}

impl Fast {
    pub(super) fn new(learner: Learner) -> Fast {
        let levels = vec![Instance(0); learner.config.members.acceptors.into()];
        Fast {
            decisions: Decisions::new(&learner),
            levels,
            collided: Instance(0),
            asked_at: Time(0),
            learner,
        }
    }

    pub(super) fn note_level(&mut self, acceptor: NodeId, instance: Instance) {
        let horizon = &mut self.learner.catch_up.horizon;
        *horizon = instance.max(*horizon);
        self.levels.get_mut(acceptor.index()).into_iter().for_each(|it| *it = instance.max(*it));
    }

    /// Repairs need not wait for more votes, if every acceptor has cast as many.
    pub(super) fn note_collision(&mut self, instance: Instance) {
        self.collided = self.collided.max(instance);
    }

    pub(super) fn vote(&mut self, port: Port, datagram: &Datagram<'_>) {
        let Some(vote) = self.learner.read_vote(port, datagram) else { return };
        let state = |learner: &Learner| {
            (learner.ballots.is_decided(vote.instance), learner.ballots.is_split(vote.instance))
        };
        let (was_decided, was_split) = state(&self.learner);
        self.learner.vote(&vote);
        if vote.round.is_fast() {
            let (is_decided, is_split) = state(&self.learner);
            self.decisions.fast += u64::from(is_decided && !was_decided);
            self.decisions.collisions += u64::from(is_split && !was_split);
            self.note_level(vote.voter, vote.instance);
        }
    }

    pub(super) fn control(
        &mut self,
        now: Time,
        from: NodeId,
        message: Message<'_>,
        out: &mut Outbox,
    ) {
        // A heartbeat sets it to what the leader knows, and here the votes tell more.
        let horizon = self.learner.catch_up.horizon;
        self.learner.control(now, from, message, out);
        self.learner.catch_up.horizon = self.learner.catch_up.horizon.max(horizon);
    }
}

impl Machine for Fast {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let Some(datagram) = self.learner.listen(frame) else { return };
        if datagram.port == PAXOS_PORT {
            self.vote(port, &datagram);
        } else if let Some((from, message)) = self.learner.open(now, port, &datagram, out) {
            self.control(now, from, message, out);
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        let ballots = &self.learner.ballots;
        let mut waiting = (1..).map(|ahead| self.learner.store.last().plus(ahead));
        let open = waiting.find(|it| !ballots.is_decided(*it)).unwrap_or_default();
        let is_in_step = self.levels.iter().all(|level| *level == self.levels[0]);
        if is_in_step && (open <= self.collided || ballots.is_split(open)) {
            self.learner.catch_up.give_up_on(self.levels[0]);
        }
        let deadline = self.learner.poll(now, out);
        let Learner { leader, catch_up, endpoint, .. } = &self.learner;
        let has_asked =
            std::mem::replace(&mut self.asked_at, catch_up.asked_at) != catch_up.asked_at;
        if let Some(leader) = leader.filter(|_| has_asked && !is_in_step) {
            endpoint.send(
                leader.node,
                Part::Agent,
                &Message::Stall { high: catch_up.horizon },
                out,
            );
        }
        deadline
    }

    fn status(&self) -> Status {
        self.decisions.added_to(&self.learner)
    }
}
