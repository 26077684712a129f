//! A switch's registers, as a table or as JSON.

use paxlab_switch::internal::{Contents, SlotContents};
use paxlab_wire::internal::Batch;
use serde_json::{Map, Value, json};

use super::Output;
use crate::base::error::Result;
use crate::base::show::{self, count};
use crate::ops::registers::Reading;
use crate::record::describe::describe;
use crate::topology::Role;

const ROWS: usize = 20;

fn slot_json(reading: &Reading<'_>, SlotContents { instance, rnd, vote }: &SlotContents) -> Value {
    let (vrnd, trimmed) =
        (vote.as_ref().map_or(0, |vote| vote.0.0), *instance <= reading.contents.trim);
    let mut slot =
        json!({"instance": instance, "rnd": rnd, "vrnd": vrnd, "trimmed": trimmed, "value": null});
    let entry = |bytes: &[u8]| {
        let mut entry = Map::new();
        show::put_bytes(&mut entry, "value", bytes);
        entry
    };
    let Some(((_, value), fields)) = vote.as_ref().zip(slot.as_object_mut()) else { return slot };
    match Batch::parse(value) {
        Some(batch) => {
            fields.extend({ batch.requests }.next().map(entry).unwrap_or_default());
            slot["requests"] = batch.requests.map(entry).collect();
        }
        None if Batch::is_noop(value, reading.value_bytes) => slot["requests"] = json!([]),
        None => fields.extend(entry(value)),
    }
    slot
}

pub(super) fn print(out: &mut Output<'_>, reading: &Reading<'_>) -> Result {
    let Reading { node, only, contents, .. } = reading;
    let Contents { promise, trim, highest_vote, stamps, used, slots } = contents;
    if out.json {
        let json = json!({
            "node": node.name, "promise": promise, "trim": trim, "highest_vote": highest_vote,
            "round": stamps.map(|it| it.0), "next": stamps.map(|it| it.1), "used": used,
            "slots": Vec::from_iter(slots.iter().map(|slot| slot_json(reading, slot))),
        });
        return out.print(&json, "");
    }
    let name = &node.name;
    match stamps {
        Some((round, next)) => {
            out.say(format_args!("{name} stamps instance {next} next, in round {round}"))?
        }
        None if node.is(Role::Acceptor) => {}
        None => out.say(format_args!("{name} neither stamps nor votes"))?,
    }
    if !node.is(Role::Acceptor) {
        return Ok(());
    }
    out.say(format_args!("{name} has promised round {promise}, voted up to instance {highest_vote} and trimmed to {trim}"))?;
    let shown = &slots[slots.len().saturating_sub(ROWS)..];
    let row = |slot: &SlotContents| {
        let (vrnd, value) = slot.vote.as_ref().map_or((0, "-".into()), |(round, value)| {
            (round.0, describe(value, reading.value_bytes))
        });
        format!("{}\t{}\t{vrnd}\t{value}", slot.instance, slot.rnd)
    };
    let rows = Vec::from_iter(
        ["INSTANCE\tRND\tVRND\tVALUE".into()].into_iter().chain(shown.iter().map(row)),
    );
    if !shown.is_empty() {
        show::table(out.to, &rows)?;
    }
    match only {
        Some(instance) if shown.is_empty() => {
            out.say(format_args!("no slot holds instance {instance}"))
        }
        None if *used > shown.len() => out.say(format_args!(
            "the newest {} of {} slots; --instance picks another",
            shown.len(),
            count(*used as u64)
        )),
        _ => Ok(()),
    }
}
