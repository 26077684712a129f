//! The acceptor stage: the paper's `tbl_rnd` and `tbl_acceptor`, on a ring of slots.

use paxlab_wire::internal::{Header, Kind, Params, Round};

use crate::counters::Counter;
use crate::registers::{Registers, Slot, Word};

/// Handles a 1A. Returns the 1B and its value.
pub(crate) fn promise(
    registers: &Registers,
    params: &Params,
    header: Header,
) -> Result<(Header, Vec<u8>), Counter> {
    let slot = admit(registers, params, &header)?;
    let (vround, value) = slot.vote();
    slot.set_round(header.round);
    Ok((Header { kind: Kind::Promise, vround, ..header }, value))
}

/// Handles a 2A. Returns the header of the 2B.
pub(crate) fn vote(
    registers: &Registers,
    params: &Params,
    header: Header,
    value: &[u8],
) -> Result<Header, Counter> {
    let slot = admit(registers, params, &header)?;
    // A grant sets the promise and then reads this mark. Doing the two in the other order here
    // means that it either reports this vote or prevents it.
    registers.raise(Word::High, header.instance.0);
    keeps_promise(registers, header.round)?;
    slot.set_round(header.round);
    slot.set_vote(header.round, value);
    Ok(Header { kind: Kind::Vote, ..header })
}

fn keeps_promise(registers: &Registers, round: Round) -> Result<(), Counter> {
    if u64::from(round.0) < registers.get(Word::Promise) {
        return Err(Counter::StaleRound);
    }
    Ok(())
}

/// The slot of a message that the acceptor may answer.
fn admit<'a>(
    registers: &'a Registers,
    params: &Params,
    header: &Header,
) -> Result<Slot<'a>, Counter> {
    let slot = find(registers, params, header)?;
    keeps_promise(registers, header.round)?;
    slot.claim(header.instance);
    if header.round < slot.round() {
        return Err(Counter::StaleRound);
    }
    Ok(slot)
}

/// The slot that a message is for, which may still hold a trimmed instance.
pub(crate) fn find<'a>(
    registers: &'a Registers,
    params: &Params,
    header: &Header,
) -> Result<Slot<'a>, Counter> {
    if registers.get(Word::Joined) == 0 {
        return Err(Counter::NotJoined);
    }
    if params.control && header.round == Round(0) {
        return Err(Counter::BadRound);
    }
    let slot = registers.lock(header.instance).ok_or(Counter::Contended)?;
    let trim = registers.get(Word::Trim);
    if header.instance.0 <= trim || header.instance.0 - trim > params.window {
        return Err(Counter::OutsideWindow);
    }
    Ok(slot)
}
