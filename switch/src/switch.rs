//! The built-in pipeline and its agent as one machine.

use paxlab_wire::internal::{Config, Machine, Outbox, Port, Status, Time};

use crate::agent::{Agent, Sequel};
use crate::counters::Counter;
use crate::pipeline::{Pipeline, Punt};
use crate::registers::{Registers, Word};

/// A coordinator, an acceptor, both, or a plain switch.
pub struct Switch {
    pub(crate) pipeline: Pipeline,
    pub(crate) agent: Agent,
}

impl Switch {
    /// Starts on `registers`, blank or as an earlier run left them. `seed` is new for each start.
    pub fn new(config: &Config, registers: Registers, now: Time, seed: u64) -> Switch {
        let agent = Agent::new(config, registers.clone(), now, seed);
        registers.set(Word::Paused, 0);
        Switch { pipeline: Pipeline::new(config, registers), agent }
    }

    /// Stamps the requests that waited, before any newer one can take their room. At the end of a
    /// term it drops them, and their proposers send them to the next leader.
    pub(crate) fn drain_backlog(&mut self, out: &mut Outbox) {
        let (registers, backlog) = (&self.pipeline.registers, &mut self.agent.backlog);
        let leads = registers.get(Word::Gate) != 0;
        while (!leads || registers.get(Word::Next) <= registers.get(Word::Limit))
            && let Some(frame) = backlog.pop()
        {
            match self.pipeline.process(Port::LOCAL, &frame, out) {
                // The kernel datapath was quicker.
                Some(Punt::Backlog { frame, value }) => {
                    backlog.push(frame, value);
                    return;
                }
                Some(_) => registers.count(Counter::NotLeading),
                None => {}
            }
        }
    }
}

/// Calls `poll` and delivers what the switch sent to itself, until there is no more of that.
pub(crate) fn settle<M: Machine>(
    switch: &mut M,
    now: Time,
    out: &mut Outbox,
    poll: impl Fn(&mut M, &mut Outbox) -> Time,
) -> Time {
    loop {
        let (deadline, mut any) = (poll(switch, out), false);
        while let Some(frame) = out.take(Port::LOCAL) {
            switch.handle_frame(now, Port::LOCAL, &frame, out);
            any = true;
        }
        if !any {
            return deadline;
        }
    }
}

impl Machine for Switch {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        // This pipeline reads the very register that the agent writes, so it keeps any promise.
        if let Some(punt) = self.pipeline.process(port, frame, out)
            && self.agent.take(now, port, punt, u64::MAX, out) == Sequel::Drain
        {
            self.drain_backlog(out);
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        settle(self, now, out, |switch, out| switch.agent.poll(now, out))
    }

    fn status(&self) -> Status {
        self.agent.status()
    }
}
