//! The coordinator stage: the paper's `tbl_sequence`.

use std::sync::atomic::Ordering::SeqCst;

use paxlab_wire::internal::{Header, Instance, Params, Round};

use crate::counters::Counter;
use crate::registers::{Registers, Word};

/// Gives a request the next instance and the leader's round.
pub(crate) fn stamp(
    registers: &Registers,
    params: &Params,
    request: Header,
) -> Result<Header, Counter> {
    if params.control && request.round != Round(0) {
        return Err(Counter::BadRound);
    }
    let gate = registers.get(Word::Gate);
    if gate == 0 {
        return Err(Counter::NotLeading);
    }
    let last = params.layout.last_instance().0;
    let limit = registers.get(Word::Limit).min(last);
    let taken = registers
        .word(Word::Next)
        .fetch_update(SeqCst, SeqCst, |next| (next <= limit).then(|| next + 1));
    let instance = match taken {
        Ok(instance) => Instance(instance),
        Err(next) if next > last || !params.control => return Err(Counter::OutOfInstances),
        Err(_) => return Err(Counter::WindowFull),
    };
    // Rounds never repeat, so an unchanged gate means that the instance belongs to its round.
    if registers.get(Word::Gate) != gate {
        return Err(Counter::NotLeading);
    }
    let round = if params.control { Round((gate - 1) as u32) } else { request.round };
    Ok(Header { instance, round, ..request })
}

/// Starts stamping in `round`, from `next` up to `limit`.
pub(crate) fn open(registers: &Registers, round: Round, next: Instance, limit: Instance) {
    close(registers);
    registers.set(Word::Next, next.0);
    registers.set(Word::Limit, limit.0);
    registers.set(Word::Gate, u64::from(round.0) + 1);
}

pub(crate) fn close(registers: &Registers) {
    registers.set(Word::Gate, 0);
}
