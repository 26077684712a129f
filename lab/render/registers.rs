//! A switch's registers, as a table or as JSON.

use paxlab_switch::internal::{ArrayContents, Contents, SlotContents};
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

/// A number, or past 64 bits a string in hexadecimal.
fn cell(array: &ArrayContents, words: &[u64]) -> Value {
    if array.bits <= 64 {
        return words.first().copied().into();
    }
    let digits: String = words.iter().rev().map(|word| format!("{word:016x}")).collect();
    format!("0x{}", &digits[digits.len().saturating_sub(array.bits.div_ceil(4))..]).into()
}

fn array_json(array: &ArrayContents) -> (String, Value) {
    let cells = array
        .cells
        .iter()
        .map(|(index, words)| json!({"index": index, "value": cell(array, words)}));
    let json = json!({"bits": array.bits, "size": array.size, "used": array.used, "cells": Vec::from_iter(cells)});
    (array.name.clone(), json)
}

fn print_arrays(out: &mut Output<'_>, reading: &Reading<'_>) -> Result {
    let mut rows = vec!["REGISTER\tBITS\tUSED\tCELL\tVALUE".to_owned()];
    for array in &reading.contents.arrays {
        let used = array
            .used
            .map_or("unreadable on bmv2".into(), |used| format!("{used} of {}", array.size));
        let head = format!("{}\t{}\t{used}", show::value(array.name.as_bytes()), array.bits);
        let shown = &array.cells
            [array.cells.len().saturating_sub(if reading.by_name { ROWS } else { 1 })..];
        rows.extend(shown.is_empty().then(|| format!("{head}\t-\t-")));
        for (index, words) in shown {
            let value = cell(array, words).to_string().replace('"', "");
            let is_cut = !reading.by_name && value.len() > 30;
            rows.push(format!(
                "{head}\t{index}\t{}",
                if is_cut { format!("{}…", &value[..30]) } else { value }
            ));
        }
    }
    Ok(show::table(out.to, &rows)?)
}

pub(super) fn print(out: &mut Output<'_>, reading: &Reading<'_>) -> Result {
    let Contents { promise, trim, highest_vote, stamps, used, slots, has_marks, arrays } =
        &reading.contents;
    if out.json {
        let mark = |mark: Value| if *has_marks { mark } else { Value::Null };
        let json = json!({
            "node": reading.node.name, "promise": mark(json!(promise)), "trim": mark(json!(trim)),
            "highest_vote": mark(json!(highest_vote)),
            "round": stamps.map(|it| it.0), "next": stamps.map(|it| it.1), "used": mark(json!(used)),
            "slots": Vec::from_iter(slots.iter().map(|slot| slot_json(reading, slot))),
            "registers": Map::from_iter(arrays.iter().map(array_json)),
        });
        return out.print(&json, "");
    }
    let with_marks = *has_marks && !reading.by_name && !reading.node.is_on_bmv2();
    if with_marks {
        print_marks(out, reading)?;
    }
    if reading.node.p4.is_none() {
        return Ok(());
    } else if with_marks {
        out.say("")?;
    }
    print_arrays(out, reading)
}

fn print_marks(out: &mut Output<'_>, reading: &Reading<'_>) -> Result {
    let Reading { node, only, contents, .. } = reading;
    let Contents { promise, trim, highest_vote, stamps, used, slots, .. } = contents;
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
