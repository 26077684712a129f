//! Files as people save them give the clean file's result, and wrong ones a message that helps.

use std::path::Path;

use super::source::{SHIPPED, Source};
use super::*;
use crate::base::input::text::decode;

const CLEAN: &str = "\
paxos:
  window: 64
  pad: false
nodes:
  p: proposer
  c: coordinator
  a1: {roles: [acceptor], standby: false}
  a2: {roles: [acceptor], standby: false}
  l: learner
links:
  - [c, [p, a1, a2, l]]
  - {between: [l, [a1, a2]], delay: 1ms}
";

fn load(bytes: impl AsRef<[u8]>) -> Result<Topology> {
    Source::new("lab.yaml", decode(bytes.as_ref()).unwrap()).load()
}

#[track_caller]
fn refusal(text: impl AsRef<[u8]>) -> String {
    load(text).map(drop).unwrap_err().message
}

#[test]
fn other_spellings_give_the_same_topology() {
    let anchored = CLEAN
        .replace("a1: {", "a1: &a {")
        .replace("a2: {roles: [acceptor], standby: false}", "a2: {<<: *a}");
    let overridden = format!(
        "x-base: &b {{window: 8, pad: false}}\n{}",
        CLEAN.replace("  pad: false", "  <<: [*b]")
    );
    let variants: [Vec<u8>; 12] = [
        format!("\u{feff}{CLEAN}").into(),
        format!("\u{feff}{CLEAN}")
            .replace('\n', "\r\n")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        CLEAN.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        CLEAN.replace('\n', "\r\n").into(),
        [b"# caf\xe9\n", CLEAN.as_bytes()].concat(),
        CLEAN.trim_end().into(),
        format!("---\n{CLEAN}...\n").into(),
        CLEAN.replace("links:", "\t\n\t# note\nlinks:").into(),
        anchored.into(),
        overridden.into(),
        CLEAN.replace("64", "\"64\"").replace("pad: false", "pad: 'False'").into(),
        CLEAN.replace("[acceptor]", "Acceptor").replace("learner", "LEARNER").into(),
    ];
    for variant in variants {
        assert_eq!(load(&variant), load(CLEAN), "{}", String::from_utf8_lossy(&variant));
    }
    assert_eq!(load(CLEAN).unwrap().params.window, 64);
}

#[test]
fn an_alias_means_the_latest_definition_before_it() {
    let anchors = "x-a: &d 900ms\nx-b: &d 1ms\nx-c: &other 7ms\n";
    let text = format!("{anchors}{}x-later: &d 5ms", CLEAN.replace("1ms", "*d"));
    assert_eq!(load(text), load(CLEAN));
}

#[test]
fn a_misspelt_placeholder_in_a_longer_word_gets_a_warning() {
    let warnings = |word: &str| {
        let node = format!("l: {{roles: learner, command: [sh, -c, '{word}']}}");
        load(CLEAN.replace("l: learner", &node)).unwrap().warnings.join("\n")
    };
    assert!(warnings("cli < {nmae}.txt").ends_with("did you mean `{name}`?"));
    assert!(warnings("--out={run-dir}/x").ends_with("did you mean `{run_dir}`?"));
    assert!(warnings("--id={ID}").ends_with("did you mean `{id}`?"));
    assert_eq!(warnings("echo ${NAME} {name} {} {i} {a,b} {print $1} {"), "");
}

#[test]
fn scalars_keep_their_spelling() {
    let topology = load(CLEAN.replace(
        "  l: learner",
        "  l: {roles: learner, command: [x, 010, 1.50, 0x1f, no, ~, 1e3]}",
    ))
    .unwrap();
    assert_eq!(
        topology.find("l").unwrap().program.as_ref().unwrap().command,
        ["x", "010", "1.50", "0x1f", "no", "~", "1e3"]
    );
}

#[test]
fn a_refusal_has_the_line_the_cause_and_the_remedy() {
    for (from, to, expected) in [
        ("window", "windwo", "line 2: unknown key `windwo`; did you mean `window`?"),
        ("l: learner", "l: lerner", "line 9: unknown role `lerner`; did you mean `learner`?"),
        ("[p, a1,", "[p, a11,", "line 11: unknown node `a11`; did you mean `a1`?"),
        ("  l: learner", "  l: learner\n  a1: acceptor", "line 10: duplicate key `a1`; rename"),
        ("  l: learner", "  l: learner\n  L: learner", "line 10: duplicate node `L`"),
        ("[p, a1,", "[p, c, a1,", "line 11: c is linked to itself; remove"),
        ("[l, [a1, a2]]", "[l, [a1, c]]", "line 12: l and c are linked twice; remove"),
        ("[c, [p, a1, a2, l]]", "[c, p, a1]", "line 11: a link has two ends"),
        ("l: learner", "l: host", "line 4: there is no learner; add"),
        ("[p, a1,", "[a1,", "line 5: p has no path to a coordinator; add a link"),
        (
            "c: coordinator",
            "c: {roles: coordinator, device: server}",
            "line 5: p has no path to a learner",
        ),
        (
            "a1, a2, l]]",
            "a1, l]]",
            "line 6: c has no path to a majority of the acceptors, only to 1 of 2",
        ),
        (
            "window: 64",
            "value_bytes: 1456",
            "line 2: value_bytes is 1456, too big for the MTU of 1500; lower it to 1455",
        ),
        ("window: 64", "round_bits: 12", "line 2: round_bits is 12; use one of [32, 16, 8]"),
        ("window: 64", "window: 0", "line 2: window is 0"),
        ("window: 64", "window: 064", "line 2: expected a whole number"),
        ("window: 64", "window: 6.4", "line 2: expected a whole number"),
        ("window: 64", "window:", "line 2: expected a whole number"),
        ("window: 64", "heartbeat: 50", "line 2: the duration `50` has no unit; write 50ms or 50s"),
        (
            "window: 64",
            "heartbeat: 1s\n  election_timeout: 1s",
            "line 3: election_timeout must be at least two",
        ),
        ("delay: 1ms", "loss: 0.1", "line 12: `0.1` is not a percentage"),
        ("nodes:", "```\nnodes:", "line 4: this is a Markdown fence"),
        ("  pad: ", "\u{a0} pad: x: ", "line 3: this line has a no-break space"),
        ("window: 64", "window:\u{a0}64", "line 2: this line has a no-break space"),
        ("window: 64", "window\u{202f}: 64", "line 2: this line has a no-break space"),
        ("nodes:", "nodes:\u{a0}\n# next", "line 4: this line has a no-break space"),
        (
            "window: 64",
            "window: 99999999999",
            "line 2: window is 99999999999; use one from 1 to the limit of 1048576",
        ),
        ("window: 64", "round_bits: 256", "line 2: round_bits is 256; use one of"),
        (
            "paxos:",
            "mtu: 99999999999\npaxos:",
            "line 1: mtu is 99999999999; use one from 576 to 65535",
        ),
        (
            "a2, l]]",
            "a2, l], {delay: 5ms}]",
            "line 11: a link with options is a map, with its ends under `between`",
        ),
        ("paxos:", "topology:", "line 1: this looks like another tool's topology"),
        ("nodes:", "hosts:", "line 4: this looks like another tool's topology"),
        ("64", "*w", "line 2: unknown anchor `w`"),
        ("64", "!int 64", "line 2: expected plain YAML with no tag"),
        ("pad: false", "pad: \u{7}", "line 3: control characters"),
        ("  pad", "\tpad", "line 3: a tab in the indentation"),
        ("  p:", "  p q:", "line 5: `p q` cannot be a name"),
        ("  p:", "  localhost:", "line 5: `localhost` would not resolve"),
        ("l: learner", "l: [learner, acceptor]", "line 9: l needs one role"),
        (
            "l: learner",
            "l: {roles: learner, command: ['{nmae}']}",
            "line 9: unknown placeholder `{nmae}`; did you mean `name`?",
        ),
        ("l: learner", "l: {roles: learner, command: run it}", "line 9: expected a list"),
        ("[c, [p", "[c, [[p", "line 1"),
    ] {
        let message = refusal(CLEAN.replacen(from, to, 1));
        assert!(message.starts_with(&format!("lab.yaml, {expected}")), "{to}: {message}");
    }
    assert!(
        refusal([b"name: caf\xe9\n", CLEAN.as_bytes()].concat())
            .contains("line 1: this is not UTF-8")
    );
    assert!(refusal(format!("{CLEAN}---\n{CLEAN}")).contains("another document"));
    assert!(refusal("").contains("`nodes` is missing"));
}

#[test]
fn each_limit_is_stated() {
    let laughs: String = (1..30)
        .map(|level| format!("x-{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(9)))
        .collect();
    let hosts = |count: usize| {
        CLEAN.replace(
            "links:",
            &((0..count).map(|at| format!("  h{at}: host\n")).collect::<String>() + "links:"),
        )
    };
    let names = |range: std::ops::Range<usize>| {
        range.map(|at| format!("h{at}")).collect::<Vec<_>>().join(",")
    };
    for (text, limit) in [
        (format!("x-0: &a0 ha\n{laughs}{CLEAN}"), "aliases"),
        (format!("x-0: {}", "[".repeat(500_000)), "limit of 32 levels"),
        (format!("x-0:\n{}a", "- ".repeat(40)), "limit of 32 levels"),
        ("x-0: &a [*a]".into(), "limit of 32 levels"),
        (hosts(496), "limit of 500"),
        (format!("{}  - [[{}], [{}]]", hosts(140), names(0..70), names(70..140)), "limit of 4096"),
        (format!("{}  - [c, [{}]]", hosts(300), names(0..300)), "limit of 256"),
        (CLEAN.replace("window: 64", "window: 1048576"), "limit of 4096 MiB"),
    ] {
        let message = refusal(text);
        assert!(message.contains(limit), "{message}");
    }
}

#[test]
fn every_topology_file_is_shipped_under_its_name() {
    let files =
        std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("topologies")).unwrap();
    assert_eq!(files.flatten().filter(|file| file.path().is_file()).count(), SHIPPED.len());
    for (name, text) in SHIPPED {
        assert_eq!(load(text).unwrap().name, *name);
    }
}

#[test]
fn timers_follow_from_the_links_unless_the_file_sets_them() {
    let timers = |paxos: &str, link: &str| {
        let topology =
            load(CLEAN.replace("window: 64", paxos).replace(
                "[c, [p, a1, a2, l]]",
                &format!("{{between: [c, [p, a1, a2, l]], {link}}}"),
            ))
            .unwrap();
        let Params { heartbeat, election_timeout, .. } = topology.params;
        ([heartbeat, election_timeout].map(|span| span.as_millis()), topology.warnings.join("\n"))
    };
    assert_eq!(timers("window: 64", "latency: 1ms"), ([50, 200], String::new()));
    // From p to l and back is four links.
    assert_eq!(timers("window: 64", "latency: 100ms"), ([100, 1200], String::new()));
    assert_eq!(timers("heartbeat: 10ms", "delay: 100ms"), ([10, 1200], String::new()));
    let (set, warning) = timers("election_timeout: 300ms", "latency: 100ms");
    assert!(
        set == [50, 300] && warning.contains("up to 400ms") && warning.contains("1s200ms"),
        "{warning}"
    );
}

#[test]
fn a_bandwidth_is_in_bits_and_says_so() {
    let with = |text: &str| load(CLEAN.replace("delay: 1ms", &format!("bandwidth: {text}")));
    for text in ["10Mbit", "10 Mbit/s", "10mbit", "10Mbps", "0.01Gbit", "10000kbit", "10000kbps"] {
        assert_eq!(
            with(text).unwrap().links[4].directions[1].channel.bandwidth.unwrap().0,
            1e7,
            "{text}"
        );
    }
    for text in ["10", "10MB", "10MBps", "10MB/s", "10mbps", "1bit", "-1Mbit", "NaNMbit", "1,5Mbit"]
    {
        assert!(with(text).unwrap_err().message.contains("line 12"), "{text}");
    }
}

#[test]
fn each_direction_of_a_link_is_described_once() {
    let with = |entries: &[&str]| {
        load(
            CLEAN.to_owned()
                + &entries.iter().map(|it| format!("  - {{between: {it}}}\n")).collect::<String>(),
        )
    };
    let [there, back] =
        ["[a1, a2], latency: 1ms, one_way: true", "[a2, a1], latency: 2ms, one_way: true"];
    let link = with(&[there, back]).unwrap().links.pop().unwrap();
    assert_eq!(link.directions.map(|it| it.channel.latency.as_millis()), [1, 2]);
    for entries in
        [&[there, there][..], &[there, back, back], &[there, "[a2, a1]"], &["[a1, a2]", back]]
    {
        assert!(with(entries).unwrap_err().message.contains("linked twice"), "{entries:?}");
    }
}

#[test]
fn a_learner_that_some_leader_would_leave_behind_gets_a_warning() {
    let text = "nodes: {p: proposer, c1: &c {roles: coordinator, device: server}, c2: *c,
  a: {roles: acceptor, device: server}, l1: learner, l2: learner}
links: [[[c1, c2], [p, a, l1]], [[l1, l2], [p, a]], [c1, l2]]";
    assert!(load(text).unwrap().warnings[0].starts_with("l2 has no path to c2"));
    assert!(load(text.replace("[c1, l2]", "[c1, l2], [l1, l2]")).unwrap().warnings.is_empty());
}
