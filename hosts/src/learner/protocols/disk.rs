//! A learner of Disk Paxos hears no votes. The coordinator tells it of every decision.

use paxlab_wire::internal::{Machine, Outbox, Port, Status, Time};

use super::Learner;

pub(super) struct Disk(pub(super) Learner);

impl Machine for Disk {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        self.0.handle_frame(now, port, frame, out);
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        // So that a later decision shows a gap, as a later vote would.
        let Learner { catch_up, ballots, .. } = &mut self.0;
        catch_up.horizon = catch_up.horizon.max(ballots.last().unwrap_or_default());
        self.0.poll(now, out)
    }

    fn status(&self) -> Status {
        let mut status = self.0.status();
        let told = status.counters.remove("repaired");
        status.counters.extend(told.map(|told| ("received_decisions".into(), told)));
        status
    }
}
