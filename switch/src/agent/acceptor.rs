//! An acceptor's agent: range promises, the trim mark, and joining after a wipe.

use paxlab_wire::internal::{Config, Instance, Message, NodeId, Part, Term, Time};

use super::Context;
use crate::registers::{Registers, Word};

/// Prepares the registers for this boot. Blank ones after the first start mean a wipe.
pub(crate) fn start(config: &Config, registers: &Registers) {
    let boot = config.boot_count();
    if registers.get(Word::Used) != 0 {
        registers.unlock_all();
    }
    if let Some(after) = config.tables.as_ref().and_then(|tables| tables.recover_after) {
        registers.raise(Word::Trim, after.0);
        registers.set(Word::Joined, 1);
    }
    if boot == 1 || !config.params.safe_rejoin || !config.params.control {
        registers.set(Word::Joined, 1);
    }
    let mut boots = vec![0; config.members.acceptors.into()];
    boots[config.id.index()] = boot;
    registers.merge_boots(&boots);
}

pub(crate) fn promised(registers: &Registers) -> Term {
    Term((registers.get(Word::Promise) / 2) as u32)
}

/// Promises `term` to the attempt `nonce`; 0 for an attempt that nobody can repeat.
fn promise(registers: &Registers, term: Term, nonce: u64) {
    if term > promised(registers) {
        // A kill between these writes must not leave the old nonce beside the new term.
        registers.set(Word::Nonce, 0);
        registers.set(Word::Promise, term.pipeline_round().0.into());
        registers.set(Word::Nonce, nonce);
    }
}

/// The answer of a joined acceptor to a [`Message::Claim`].
pub(crate) fn claim(
    registers: &Registers,
    acceptors: u16,
    term: Term,
    nonce: u64,
    boots: &[u32],
) -> Message<'static> {
    registers.merge_boots(boots);
    promise(registers, term, nonce);
    if term != promised(registers) || nonce != registers.get(Word::Nonce) {
        return Message::Refusal { nonce };
    }
    let (trim, high) = (Instance(registers.get(Word::Trim)), Instance(registers.get(Word::High)));
    Message::Grant { nonce, trim, high, boots: registers.boots(acceptors) }
}

/// Acts on a [`Message::Join`] for this boot.
pub(crate) fn join(registers: &Registers, term: Term, trim: Instance, boots: &[u32]) {
    registers.merge_boots(boots);
    promise(registers, term, 0);
    registers.raise(Word::Trim, trim.0);
    registers.set(Word::Joined, 1);
}

#[derive(Default)]
pub(crate) struct Acceptor {
    /// The owner of the promised term, and when it was last heard.
    owner: Option<(NodeId, Time)>,
    owner_stranded: bool,
    announce_at: Time,
    announcements: u32,
}

impl Acceptor {
    /// `enforced` is the promise that the pipeline is known to keep. Returns false for a claim that
    /// must come again, once that has caught up.
    pub(crate) fn handle(
        &mut self,
        cx: &mut Context<'_>,
        from: NodeId,
        message: &Message<'_>,
        enforced: u64,
    ) -> bool {
        let (registers, boot) = (cx.registers, cx.config.boot_count());
        if registers.get(Word::Joined) == 0 {
            match message {
                Message::Join { boot: admitted, term, trim, boots } if *admitted == boot => {
                    join(registers, *term, *trim, boots);
                    self.owner = Some((from, cx.now));
                }
                // So that the coming term admits us, and no second one is needed.
                Message::Probe { .. } => cx.send(from, Part::Agent, &Message::Announce { boot }),
                _ => {}
            }
            return true;
        }
        let owner = self.owner.filter(|(_, heard)| cx.is_recent(*heard)).map(|(owner, _)| owner);
        let before = promised(registers);
        let answer = match message {
            Message::Probe { nonce, hears_learner } => {
                let yields = |owner| self.owner_stranded || cx.config.members.outranks(from, owner);
                let willing =
                    owner.is_none_or(|owner| owner == from || (*hears_learner && yields(owner)));
                Message::Stance { nonce: *nonce, willing, promised: before }
            }
            Message::Claim { term, nonce, boots } => {
                // Only the first grant counts as a sign of life: a candidate that never hears
                // our answers must not keep the others out.
                if *term > before {
                    (self.owner, self.owner_stranded) = (Some((from, cx.now)), false);
                }
                let answer = claim(registers, cx.config.members.acceptors, *term, *nonce, boots);
                if enforced < registers.get(Word::Promise) {
                    return false;
                }
                answer
            }
            Message::Heartbeat { term, trim, stranded, .. } => {
                promise(registers, *term, 0);
                registers.raise(Word::Trim, trim.0);
                if *term >= before {
                    (self.owner, self.owner_stranded) = (Some((from, cx.now)), *stranded);
                }
                Message::Ack {
                    term: *term,
                    promised: promised(registers),
                    owner_live: owner.is_some_and(|owner| owner != from),
                    trim: Instance(registers.get(Word::Trim)),
                }
            }
            _ => return true,
        };
        cx.send(from, Part::Agent, &answer);
        true
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Time {
        if cx.registers.get(Word::Joined) != 0 {
            return Time::NEVER;
        }
        if cx.now >= self.announce_at {
            // Soon at first: one announcement starts the new term, and a later one gets the join.
            self.announcements = self.announcements.saturating_add(1);
            let params = &cx.config.params;
            self.announce_at = cx.now
                + (params.retry() / 4).saturating_mul(self.announcements).min(params.heartbeat);
            let announce = Message::Announce { boot: cx.config.boot_count() };
            for coordinator in &cx.config.members.coordinators {
                cx.send(*coordinator, Part::Agent, &announce);
            }
        }
        self.announce_at
    }
}
