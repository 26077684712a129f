//! p4c's packet tests, in its Simple Test Framework (STF).

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::commands::lines;
use super::tables::{find_action, find_table};
use super::words::{Result, Words};
use crate::error::Refusal;
use crate::memory::Memory;
use crate::program::{Program, find_name};
use crate::run::Faults;
use crate::switch::Switch;
use crate::table::{Key, MatchKind, Table};

/// STF's highest priority wins, and bmv2's lowest.
const TOP_PRIORITY: u64 = 10_000;
const MOST_OUTPUT_BYTES: usize = 64 << 20;

/// A packet or a count that is not as the test expects.
#[derive(Debug, PartialEq)]
pub struct Mismatch {
    /// Of the expectation, or of the packet that caused one too many.
    pub line: usize,
    /// What was expected, and what came.
    pub what: String,
}

/// What a test came to.
#[derive(Debug, Default)]
pub struct Tally {
    /// The packets that went in.
    pub sent: usize,
    /// The packets and counts that were compared.
    pub checked: usize,
    /// In the order of their lines.
    pub mismatches: Vec<Mismatch>,
    /// What the program did that would crash bmv2.
    pub faults: Faults,
}

/// A packet in hexadecimal, after the line that expects or caused it.
type Packets = BTreeMap<u16, Vec<(usize, String)>>;

struct Test<'a> {
    switch: Switch,
    memory: Memory<'a>,
    expected: Packets,
    received: Packets,
    received_bytes: usize,
    /// The ports on which anything may come.
    open: BTreeSet<u16>,
    /// The entries that the test has named.
    handles: BTreeMap<String, usize>,
    tally: Tally,
}

/// `stack$2.field` is `stack[2].field`, and `valid` may stand for `$valid$`.
fn find_key(table: &Table, name: &str) -> Result<usize> {
    let plain = |name: &str| name.replace("$valid$", "valid").replace('[', "$").replace(']', "");
    let names = Vec::from_iter(table.keys.iter().map(|key| plain(&key.name)));
    let find = |name: &str| find_name("key", name, names.iter().map(String::as_str));
    find(&plain(name)).or_else(|why| find(&format!("{name}.valid")).map_err(|_| why))
}

/// A key's value, in which `*` stands for any digit, as the CLI writes it.
fn match_word(key: &Key, given: Option<&str>) -> String {
    let (text, all) = (given.unwrap_or("0"), (num_bigint::BigInt::from(1) << key.field.bits) - 1);
    let (digit_bits, top) = match text.get(..2) {
        Some("0x") => (4, 'f'),
        Some("0o") => (3, '7'),
        Some("0b") => (1, '1'),
        _ => (0, '0'),
    };
    let (value, stars) = (text.replace('*', "0"), text.matches('*').count());
    match key.kind {
        _ if ["/", "&&&", "->"].iter().any(|mark| text.contains(mark)) => text.into(),
        MatchKind::Exact => text.into(),
        MatchKind::Lpm if given.is_none() => "0/0".into(),
        MatchKind::Lpm => format!("{value}/{}", key.field.bits.saturating_sub(stars * digit_bits)),
        MatchKind::Ternary if given.is_none() => "0&&&0".into(),
        MatchKind::Ternary if digit_bits == 0 => format!("{value}&&&{all}"),
        MatchKind::Ternary => {
            let mask: String =
                text[2..].chars().map(|digit| if digit == '*' { '0' } else { top }).collect();
            let mask = crate::number::parse(&format!("{}{mask}", &text[..2])).unwrap_or_default();
            format!("{value}&&&{}", mask & all)
        }
        MatchKind::Range if given.is_none() => format!("0->{all}"),
        MatchKind::Range => format!("{text}->{text}"),
    }
}

fn fits(pattern: &str, packet: &str) -> bool {
    let (pattern, is_whole) = pattern.strip_suffix('$').map_or((pattern, false), |it| (it, true));
    let is_long_enough =
        if is_whole { packet.len() == pattern.len() } else { packet.len() >= pattern.len() };
    is_long_enough
        && pattern.bytes().zip(packet.bytes()).all(|(want, have)| want == b'*' || want == have)
}

impl Test<'_> {
    /// `add TABLE [PRIORITY] KEY:VALUE… ACTION(NAME:VALUE, …) [= NAME]`, or `setdefault`.
    fn entry(&mut self, is_default: bool, words: &mut Words<'_>) -> Result {
        let program = self.switch.program.clone();
        let table = &program.tables[find_table(&program, words.word("table")?)?];
        let rest = words.0.join(" ");
        let (head, tail) = rest.split_once('(').ok_or("the action needs its parentheses")?;
        let (arguments, label) = tail.split_once(')').ok_or("a parenthesis is not closed")?;
        let mut head = Vec::from_iter(head.split_whitespace());
        let action = &program.actions[find_action(&program, table, head.pop().unwrap_or(""))?];
        let (mut given, mut priority) = (vec![None; table.keys.len()], 0);
        for word in head {
            match word.split_once(':') {
                Some((name, value)) => given[find_key(table, name)?] = Some(value),
                None => priority = Words(&[word]).number("priority", 31)?,
            }
        }
        let verb = if is_default { "table_set_default" } else { "table_add" };
        let mut command = Vec::from([verb, &table.name, &action.name].map(String::from));
        command.extend(
            table
                .keys
                .iter()
                .zip(given)
                .filter(|_| !is_default)
                .map(|(key, it)| match_word(key, it)),
        );
        command.push("=>".into());
        let arguments = Vec::from_iter(arguments.split(',').filter_map(|it| it.split_once(':')));
        for (name, _) in &action.parameters {
            let value = arguments.iter().find(|it| it.0.trim() == name);
            command.push(
                value
                    .ok_or_else(|| format!("{} lacks its parameter `{name}`", action.name))?
                    .1
                    .trim()
                    .into(),
            );
        }
        command.extend(
            (!is_default && table.takes_priority())
                .then(|| TOP_PRIORITY.saturating_sub(priority).to_string()),
        );
        let handle =
            self.switch.command(&Vec::from_iter(command.iter().map(String::as_str)), None)?;
        self.handles.extend(
            label.trim().strip_prefix('=').map(|label| format!("${}", label.trim())).zip(handle),
        );
        Ok(())
    }

    /// `check_counter NAME(INDEX) packets|bytes OPERATOR NUMBER`.
    fn check_counter(&mut self, line: usize, words: &mut Words<'_>) -> Result {
        let (program, cell) = (self.switch.program.clone(), words.word("counter")?);
        let (name, index) =
            cell.trim_end_matches(')').split_once('(').ok_or("write the counter as NAME(INDEX)")?;
        let index = self
            .handles
            .get(index)
            .copied()
            .map_or_else(|| Words(&[index]).handle("index", usize::MAX), Ok)?;
        let direct = program.tables.iter().map(|table| table.counter.as_deref().unwrap_or(""));
        let counts = match find_name("counter", name, direct) {
            Ok(table) => self.switch.settings.tables[table]
                .get_mut(index)
                .map_or(Vec::new(), |it| vec![it.packets, it.bytes]),
            Err(_) => self.memory.cell(program.counter(name)?, index).collect(),
        };
        if words.0.is_empty() {
            // In p4c that only shows the counter.
            return Ok(());
        }
        let (unit, operator, wanted) =
            (words.word("unit")?, words.word("comparison")?, words.number("count", 64)?);
        let at = ["packets", "bytes"]
            .iter()
            .position(|it| *it == unit)
            .ok_or("a counter has packets and bytes")?;
        let have = *counts.get(at).ok_or_else(|| format!("there is no {cell}"))?;
        let holds = match operator {
            "==" => have == wanted,
            "!=" => have != wanted,
            "<" => have < wanted,
            "<=" => have <= wanted,
            ">" => have > wanted,
            ">=" => have >= wanted,
            _ => return Err(format!("`{operator}` is no comparison")),
        };
        self.tally.checked += 1;
        let what = format!("expected {cell} {unit} {operator} {wanted}, and it is {have}");
        self.tally.mismatches.extend((!holds).then_some(Mismatch { line, what }));
        Ok(())
    }

    fn packet(&mut self, line: usize, port: u16, hex: &str) -> Result {
        let bytes = hex.as_bytes().chunks(2).map(|pair| {
            let digits =
                str::from_utf8(pair).ok().filter(|it| it.len() == 2 && !it.starts_with('+'))?;
            u8::from_str_radix(digits, 16).ok()
        });
        let bytes: Vec<u8> =
            bytes.collect::<Option<_>>().ok_or("a packet is whole bytes in hexadecimal")?;
        self.tally.sent += 1;
        self.switch.settle();
        for (port, frame) in self.switch.process(self.memory, self.tally.sent as u64, port, &bytes)
        {
            let mut hex = String::new();
            frame.iter().for_each(|byte| _ = write!(hex, "{byte:02x}"));
            self.received_bytes += 64 + hex.len();
            self.received.entry(port).or_default().push((line, hex));
        }
        (self.received_bytes <= MOST_OUTPUT_BYTES)
            .then_some(())
            .ok_or("the packets that came out take more than 64 MiB".into())
    }

    fn line(&mut self, line: usize, all: &[&str]) -> Result {
        let words = &mut Words(all);
        match &words.word("command")?.to_lowercase()[..] {
            "add" => self.entry(false, words),
            "setdefault" => self.entry(true, words),
            "check_counter" => self.check_counter(line, words),
            "wait" => Ok(()),
            verb @ ("packet" | "expect") => {
                let (port, hex) =
                    (words.number("port", 9)? as u16, words.0.concat().to_lowercase());
                if verb == "packet" {
                    return self.packet(line, port, &hex);
                } else if !hex
                    .trim_end_matches('$')
                    .chars()
                    .all(|it| it.is_ascii_hexdigit() || it == '*')
                {
                    return Err(
                        "an expected packet is hexadecimal digits and `*`, with `$` for its end"
                            .into(),
                    );
                } else if hex.is_empty() {
                    self.open.insert(port);
                } else {
                    self.expected.entry(port).or_default().push((line, hex));
                }
                Ok(())
            }
            _ => self.switch.command(all, Some(self.memory)).map(drop),
        }
    }

    /// As in p4c, only the ports that the test names are there.
    fn compare(&mut self, ports: BTreeSet<u16>) {
        for port in ports.difference(&self.open) {
            let [expected, received] = [&mut self.expected, &mut self.received]
                .map(|it| it.remove(port).unwrap_or_default());
            for at in 0..expected.len().max(received.len()) {
                self.tally.checked += 1;
                let (line, what) = match (expected.get(at), received.get(at)) {
                    (Some((_, want)), Some((_, have))) if fits(want, have) => continue,
                    (Some((line, want)), Some((_, have))) => {
                        (line, format!("on port {port},\n  expected {want}\n  received {have}"))
                    }
                    (Some((line, _)), None) => {
                        (line, format!("this packet never came on port {port}"))
                    }
                    (None, Some((line, have))) => {
                        (line, format!("a packet too many came on port {port}: {have}"))
                    }
                    (None, None) => continue,
                };
                self.tally.mismatches.push(Mismatch { line: *line, what });
            }
        }
        self.tally.mismatches.sort_by_key(|mismatch| mismatch.line);
    }
}

/// Runs a test on a new switch. An error is a line that cannot be run.
pub fn run_stf(program: Arc<Program>, text: &str) -> std::result::Result<Tally, Refusal> {
    let words = Vec::from_iter((0..program.memory_words()).map(|_| AtomicU64::new(0)));
    let mut test = Test {
        switch: Switch::new(program, 0),
        memory: Memory(&words),
        expected: Packets::new(),
        received: Packets::new(),
        received_bytes: 0,
        open: BTreeSet::new(),
        handles: BTreeMap::new(),
        tally: Tally::default(),
    };
    let mut ports = BTreeSet::new();
    for (line, words) in lines(text) {
        test.line(line, &words).map_err(|why| Refusal::on_line(line, why))?;
        if ["packet", "expect"].iter().any(|verb| words[0].eq_ignore_ascii_case(verb)) {
            ports.extend(Words(&words[1..]).number("port", 9).map(|port| port as u16));
        }
    }
    test.compare(ports);
    Ok(Tally { faults: test.switch.faults, ..test.tally })
}
