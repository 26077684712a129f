//! The protocols beside the classic one. Each sees a frame before the classic switch does, and
//! leaves it what they have in common: forwarding, elections, repair and trimming.

pub(crate) mod disk;
pub(crate) mod fast;
mod netpaxos;

use paxlab_wire::internal::{
    Config, Machine, Message, NodeId, Outbox, Port, Protocol, Status, Time,
};

use crate::pipeline::{Packet, Punt};
use crate::registers::Registers;
use crate::switch::{Switch, settle};

/// Starts a switch of the lab's protocol on `registers`, blank or as an earlier run left them.
/// `seed` is new for each start.
pub fn start(config: &Config, registers: Registers, now: Time, seed: u64) -> Box<dyn Machine> {
    let mut switch = Switch::new(config, registers, now, seed);
    match config.params.protocol {
        Protocol::Classic => Box::new(switch),
        Protocol::Fast | Protocol::Speculative => {
            Box::new(Variant { rules: fast::Fast::new(&mut switch), switch })
        }
        Protocol::Netpaxos => Box::new(Variant { rules: netpaxos::NetPaxos::new(config), switch }),
        Protocol::Disk => Box::new(Variant { rules: disk::Disk::new(&switch), switch }),
    }
}

/// The classic switch, during one call.
struct Turn<'a> {
    switch: &'a mut Switch,
    now: Time,
    out: &'a mut Outbox,
}

impl Turn<'_> {
    /// Has the classic agents handle a message.
    fn pass_on(&mut self, from: NodeId, message: &Message<'_>) {
        self.switch.agent.handle(self.now, from, message, u64::MAX, self.out);
    }
}

/// Where a protocol differs from the classic one.
trait Rules {
    /// Returns false for a Paxos message that the classic pipeline is to handle.
    fn packet(&mut self, turn: &mut Turn<'_>, sender: NodeId, packet: Packet<'_>) -> bool;

    fn message(&mut self, turn: &mut Turn<'_>, from: NodeId, message: &Message<'_>) {
        turn.pass_on(from, message);
    }

    /// Runs at least once a heartbeat while the switch leads.
    fn poll(&mut self, _turn: &mut Turn<'_>) {}

    fn describe(&self, _status: &mut Status) {}
}

struct Variant<R> {
    switch: Switch,
    rules: R,
}

impl<R: Rules> Machine for Variant<R> {
    fn handle_frame(&mut self, now: Time, port: Port, frame: &[u8], out: &mut Outbox) {
        let packet = self.switch.pipeline.packet(port, frame);
        let turn = &mut Turn { switch: &mut self.switch, now, out };
        if packet.is_some_and(|(sender, packet)| self.rules.packet(turn, sender, packet)) {
            return;
        }
        match turn.switch.pipeline.process(port, frame, turn.out) {
            Some(Punt::Control(datagram)) => {
                if let Some((from, message)) =
                    turn.switch.agent.open(now, port, &datagram, turn.out)
                {
                    self.rules.message(turn, from, &message);
                    self.switch.drain_backlog(out);
                }
            }
            Some(punt) => _ = self.switch.agent.take(now, port, punt, u64::MAX, out),
            None => {}
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        settle(self, now, out, |Variant { switch, rules }, out| {
            rules.poll(&mut Turn { switch, now, out });
            switch.agent.poll(now, out)
        })
    }

    fn status(&self) -> Status {
        let mut status = self.switch.status();
        self.rules.describe(&mut status);
        status
    }
}
