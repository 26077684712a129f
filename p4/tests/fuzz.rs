//! Damaged programs, entries and packets are run or refused, and never panic or hang.
//! `PAXLAB_FUZZ_SEEDS` makes the campaign longer.

use std::sync::Arc;
use std::{env, fs};

use fastrand::Rng;
use paxlab_p4::internal::{Program, run_stf};
use serde_json::{Value, json};

const NAMES: [&str; 5] = ["copies", "hostile", "numbers", "parsing", "tables"];
/// Clearing more would take most of the time.
const MOST_WORDS: usize = 1 << 22;

fn read(name: &str, ending: &str) -> String {
    let folder = env!("CARGO_MANIFEST_DIR");
    fs::read_to_string(format!("{folder}/tests/programs/{name}.{ending}")).unwrap()
}

/// Runs `trial` on each seed. Both outcomes must be common, or the damage tests little.
fn campaign(trial: impl Fn(&mut Rng) -> bool) {
    let seeds = env::var("PAXLAB_FUZZ_SEEDS").map_or(400, |it| it.parse().unwrap());
    let ran = (0..seeds).filter(|seed| {
        let trial = std::panic::AssertUnwindSafe(|| trial(&mut Rng::with_seed(*seed)));
        std::panic::catch_unwind(trial).unwrap_or_else(|_| panic!("seed {seed}"))
    });
    let ran = ran.count() as u64;
    assert!((seeds / 20..seeds - seeds / 20).contains(&ran), "{ran} of {seeds} ran");
}

/// The pointer of every value, with the key that it stands under.
fn places<'a>(value: &'a Value, pointer: String, key: &'a str, all: &mut Vec<(String, &'a str)>) {
    for (name, item) in value.as_object().into_iter().flatten().filter(|it| it.0 != "source_info") {
        places(item, format!("{pointer}/{name}"), name, all);
    }
    for (at, item) in value.as_array().into_iter().flatten().enumerate() {
        places(item, format!("{pointer}/{at}"), key, all);
    }
    all.push((pointer, key));
}

#[test]
fn a_damaged_program() {
    let odd = json!([
        null,
        true,
        -1,
        0,
        1,
        2,
        7,
        64,
        65,
        8192,
        1_u64 << 31,
        u64::MAX,
        "",
        "*",
        "0x0",
        "-0x1",
        "0xffffffff",
        format!("0x{}", "f".repeat(600)),
        "<<",
        "/",
        "*",
        "_jump",
        "exit",
        [],
        {}
    ]);
    for name in NAMES {
        let (whole, test) = (serde_json::from_str(&read(name, "json")).unwrap(), read(name, "stf"));
        let mut all = Vec::new();
        places(&whole, String::new(), "", &mut all);
        campaign(|rng| {
            let mut program: Value = whole.clone();
            for _ in 0..rng.u8(1..4) {
                let (pointer, key) = rng.choice(&all).unwrap();
                // What stands under the same key elsewhere often passes the loader.
                let alike = Vec::from_iter(all.iter().filter(|it| it.1 == *key));
                let new = match rng.bool() {
                    true => whole.pointer(&rng.choice(alike).unwrap().0),
                    false => rng.choice(odd.as_array().unwrap()),
                };
                program.pointer_mut(pointer).into_iter().for_each(|it| *it = new.unwrap().clone());
            }
            let program = Program::load(&program.to_string()).ok();
            let program = program.filter(|it| it.memory_words() < MOST_WORDS);
            program.is_some_and(|program| run_stf(program.into(), &test).is_ok())
        });
    }
}

#[test]
fn damaged_entries_and_packets() {
    let odd = "0 1 -1 511 512 65536 4294967295 18446744073709551616 0x 0x* 1/999999999999 9->1 => \
        &&& ( ) : é \u{0} $ | add setdefault table_delete table_modify table_clear register_reset \
        mc_node_destroy mc_node_update mc_mgrp_destroy mc_node_dissociate mirroring_delete pvs_clear";
    for name in NAMES {
        let (program, test) =
            (Arc::new(Program::load(&read(name, "json")).unwrap()), read(name, "stf"));
        let lines = test.lines().filter(|it| !it.is_empty() && !it.starts_with(['#', 'e']));
        let lines =
            Vec::from_iter(lines.map(|line| Vec::from_iter(line.split(' ').map(String::from))));
        campaign(|rng| {
            let mut damaged = lines.clone();
            for _ in 0..rng.u8(1..4) {
                let (copy, to) = (rng.choice(&lines).unwrap(), rng.usize(..damaged.len()));
                let line = &mut damaged[to];
                let at = rng.usize(..line.len());
                match rng.u8(..5) {
                    0 => line[at] = rng.choice(Vec::from_iter(odd.split(' '))).unwrap().into(),
                    1 => line[at] = rng.choice(copy).unwrap().clone(),
                    2 => line.truncate(at + 1),
                    3 => line[at] = line[at].chars().map(|_| rng.digit(16)).collect(),
                    _ => damaged.insert(to, copy.clone()),
                }
            }
            let text = Vec::from_iter(damaged.iter().map(|line| line.join(" "))).join("\n");
            run_stf(program.clone(), &text).is_ok()
        });
    }
}
