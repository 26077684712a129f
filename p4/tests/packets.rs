//! The programs in `programs/`, each with its packet test. But for `hostile`, what they expect is
//! what bmv2 sends: `against_bmv2.py` shows that.

use std::fs;
use std::sync::Arc;

use paxlab_p4::internal::{Program, Tally, run_stf};

fn read(file: &str) -> String {
    fs::read_to_string(format!("{}/tests/programs/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn run(program: &str, test: &str) -> Result<Tally, String> {
    let program = Arc::new(Program::load(&read(&format!("{program}.json"))).unwrap());
    run_stf(program, test).map_err(|refusal| refusal.within("test"))
}

#[test]
fn each_program_passes_its_test() {
    for name in ["copies", "numbers", "parsing", "tables"] {
        let tally = run(name, &read(&format!("{name}.stf"))).unwrap();
        assert_eq!((tally.mismatches, tally.faults.first), (vec![], None), "{name}");
        assert!(tally.checked >= 12, "{name}");
    }
}

#[test]
fn what_would_crash_or_hang_bmv2_is_counted_with_its_line() {
    let Tally { mismatches, faults, .. } = run("hostile", &read("hostile.stf")).unwrap();
    assert_eq!((mismatches, faults.count), (vec![], 6));
    let faults = run("hostile", "packet 1 02 02 00").unwrap().faults;
    let line = 1 + read("hostile.p4").lines().position(|it| it.contains("index, 9")).unwrap();
    assert_eq!(faults.first.unwrap(), format!("hostile.p4:{line}: an index is out of range"));
}

const FRONT: &str = "000000000000 000000000000";

/// bmv2 1.15 aborts on this `pvs_add`, so it is not in `parsing.stf`.
#[test]
fn a_value_set_steers_the_parser() {
    let test = format!(
        "pvs_add Parse.skipped 0x20
         packet 2 {FRONT} 2000 1111 aa\n expect 1 {FRONT} 2000 aa $
         packet 2 {FRONT} 2100 1111 aa\n expect 1 {FRONT} 2100 1111 aa $"
    );
    let tally = run("parsing", &test).unwrap();
    assert_eq!((tally.mismatches, tally.checked), (vec![], 2));
}

#[test]
fn a_test_may_give_entries_in_its_own_form() {
    let test = format!(
        "add masks 1 hdr.key.odd:0x1** report(value:1)
         add masks 2 odd:0x12* nibble:9 report(value:2)
         add prefixes wide:0x0a****** report(value:3)
         setdefault prefixes report(value:4)
         add exacts address:0 $valid$:1 NoAction() = plain
         packet 2 {FRONT} 0200 00000000 1239\n expect 1 {FRONT} 0202
         packet 2 {FRONT} 0200 00000000 1238\n expect 1 {FRONT} 0201
         packet 2 {FRONT} 0100 0a000001 0000\n expect 1 {FRONT} 0103
         packet 2 {FRONT} 0100 0b000001 0000\n expect 1 {FRONT} 0104
         check_counter hits($plain) packets == 4"
    );
    let tally = run("tables", &test).unwrap();
    assert_eq!((tally.mismatches, tally.checked), (vec![], 5));
}

#[test]
fn each_way_to_miss_an_expectation_has_its_line() {
    let packet = format!("packet 1 {FRONT} 0000 00000000 0000");
    for (rest, line, what) in [
        ("expect 1 01", 2, "expected 01"),
        ("expect 1 00 $", 2, "expected 00$"),
        ("expect 1 00\nexpect 1 00", 3, "never came"),
        ("", 1, "a packet too many"),
        ("expect 1\ncheck_counter kinds(0) packets > 1", 3, "and it is 1"),
    ] {
        let mismatches = run("tables", &format!("{packet}\n{rest}")).unwrap().mismatches;
        assert!(
            matches!(&mismatches[..], [it] if it.line == line && it.what.contains(what)),
            "{rest}: {mismatches:?}"
        );
    }
}

#[test]
fn a_wrong_entry_is_refused_with_its_line() {
    for (entry, why) in [
        ("table_add prefix report 1/8 => 1", "there is no table `prefix`; there are"),
        ("table_add prefixes send 1/8 => 1", "there is no action `send`"),
        ("table_add prefixes report 10.0.0.0 => 1", "VALUE/LENGTH"),
        ("table_add prefixes report 10.0.0.0/33 => 1", "32"),
        ("table_add prefixes report 1/32 => 256", "256 does not fit in 8 bits"),
        ("table_add prefixes report 1/32 1", "`=>` must follow"),
        ("table_add prefixes report 1/32 => 1 2", "is given 2 parameters"),
        ("table_add exacts drop 1 =>", "has 2 fields"),
        ("table_add exacts drop 0 1 =>", "already"),
        ("table_add fixed report 1&&&1 => 1 1", "const"),
        ("table_add spread report 1 => 1", "table_indirect"),
        ("mc_node_associate 1 0", "group"),
        ("counter_write kinds 4 0 0", "there is no index 4"),
        ("swap_configs", "no command of simple_switch_CLI that is supported"),
    ] {
        let refusal = run("tables", &format!("table_add exacts drop 0 1 =>\n# note\n{entry}"));
        let refusal = refusal.unwrap_err();
        assert!(refusal.starts_with("test:3: ") && refusal.contains(why), "{entry}: {refusal}");
    }
}

#[test]
fn what_is_not_supported_is_refused_with_its_source_line() {
    let json = read("copies.json").replace(r#""op":"truncate""#, r#""op":"teleport""#);
    let line = 1 + read("copies.p4").lines().position(|it| it.contains("truncate(")).unwrap();
    let refusal = Program::load(&json).unwrap_err().within("copies.json");
    let expected = format!("copies.p4:{line}: the primitive `teleport` is not supported");
    assert!(refusal.starts_with(&expected), "{refusal}");
    for json in ["", "[]", "{}", &"[".repeat(100_000)] {
        assert!(Program::load(json).is_err());
    }
}
