//! Seeing a lab: `trace`, `capture`, `dissector`, `graph`, `report` and `demo`.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use nix::sys::signal::Signal;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionOption::IfDescription;
use pcap_file::pcapng::{Block, PcapNgReader};
use serde_json::{Value, json};

use crate::harness::{Background, Home, Ran, datapaths, has, is_root, topology, until};
use crate::lifecycle::{NOBODY, as_a_plain_user, processes, signal};

const PAXOS_PORT: u16 = 34952;

/// Starts a `trace` or a `capture`, and returns once it says that it listens.
pub(crate) fn listening(home: &Home, line: &str) -> Background {
    let mut process = home.spawn(line);
    let bytes = process.child().stderr.as_mut().unwrap();
    let (mut said, mut byte) = (String::new(), [0]);
    while bytes.read(&mut byte).unwrap() == 1 && byte != *b"\n" {
        said.push(byte[0].into());
    }
    assert!(said.starts_with("listening on"), "{said}");
    process
}

pub(crate) fn stop(mut process: Background, with: Signal) -> Ran {
    signal(&json!(process.child().id()), with);
    process.finish().exits(0)
}

fn hops<'a>(trace: &'a Value, kind: &str) -> Vec<&'a Value> {
    trace["hops"].as_array().unwrap().iter().filter(|hop| hop["type"] == kind).collect()
}

/// Holds a decided trace to the paper's order: request, 2A, votes, quorum, reply.
#[track_caller]
fn assert_whole_way(trace: &Value) {
    let all = trace["hops"].as_array().unwrap();
    let firsts = ["request", "2A", "2B", "quorum", "reply"].map(|kind| {
        let first = all.iter().position(|hop| hop["type"] == kind);
        first.unwrap_or_else(|| panic!("no {kind} in {trace}"))
    });
    assert!(firsts.is_sorted(), "{trace}");
    assert!(all.iter().map(|hop| hop["time_us"].as_f64().unwrap()).is_sorted(), "{trace}");
    assert!(hops(trace, "quorum").iter().any(|hop| hop["instance"] == trace["instance"]));
    assert!(hops(trace, "reply").iter().any(|hop| hop["to"] == all[0]["from"]), "{trace}");
}

/// Each frame of a capture, with the link that it crossed.
fn frames(pcapng: impl Read) -> Vec<(String, Vec<u8>)> {
    let mut reader = PcapNgReader::new(pcapng).unwrap();
    let (mut links, mut frames) = (Vec::new(), Vec::new());
    while let Some(block) = reader.next_block() {
        match block.unwrap() {
            Block::InterfaceDescription(interface) => {
                links.extend(interface.options.iter().filter_map(|option| match option {
                    IfDescription(link) => Some(link.to_string()),
                    _ => None,
                }));
            }
            Block::EnhancedPacket(packet) => {
                frames.push((links[packet.interface_id as usize].clone(), packet.data.to_vec()));
            }
            _ => {}
        }
    }
    frames
}

pub(crate) fn captured(home: &Home, file: &str) -> Vec<(String, Vec<u8>)> {
    frames(fs::File::open(home.path(file)).unwrap())
}

/// The destination port, if the frame is UDP over IPv4.
fn udp_port(frame: &[u8]) -> Option<u16> {
    (frame[12..14] == [8, 0] && frame[23] == 17).then(|| u16::from_be_bytes([frame[36], frame[37]]))
}

#[test]
fn the_demo_traces_survives_a_kill_and_leaves_nothing_running() {
    let home = Home::new();
    let demo = home.ok("demo").says("$ paxlab trace hello").says("proposer1 -> coordinator");
    demo.says("is chosen by 2 of 3").says("killed acceptor2").says("ok: 2 acknowledged");
    assert_eq!(processes(&home), 0);
}

#[test]
fn a_trace_shows_the_whole_way_on_either_datapath() {
    for datapath in datapaths() {
        let home = Home::up(&format!("fig2 --datapath {datapath}"));
        home.ok("kill acceptor2 learner2");
        let trace = home.json("trace hello --via proposer2");
        assert_whole_way(&trace);
        assert_eq!((&trace["response"], &trace["dropped"]), (&json!("hello"), &json!(0)));
        assert_eq!(trace["hops"][0]["from"], "proposer2");
        let voters: BTreeSet<_> =
            hops(&trace, "2B").iter().map(|hop| hop["acceptor"].as_str().unwrap()).collect();
        assert_eq!(voters, ["acceptor1", "acceptor3"].into());
        // Votes reach the dead learner's interfaces, and nothing counts them.
        assert!(hops(&trace, "quorum").iter().all(|hop| hop["to"] != "learner2"), "{trace}");
        let text = home.feed("trace -", b"\x1b[2J").exits(0).says(r"\x1b[2J");
        assert!(!text.says("(acceptor2 is killed)").stdout.contains('\x1b'));
    }
}

#[test]
fn a_trace_follows_other_deployments() {
    for name in ["bare", "demux", "software", "cheap"] {
        assert_whole_way(&Home::up(name).json("trace hello"));
    }
}

#[test]
fn a_traces_times_are_those_of_the_links() {
    let home = Home::up("bare");
    home.ok("link coordinator acceptor3 --delay 200ms --one-way");
    let trace = home.json("trace slow");
    let late = hops(&trace, "2A").into_iter().find(|hop| hop["to"] == "acceptor3").unwrap();
    assert!(late["time_us"].as_f64().unwrap() >= 200_000.0, "{trace}");
}

#[test]
fn a_trace_keeps_to_its_own_request_among_others_with_the_same_bytes() {
    let home = Home::up("fig2");
    home.write("same.txt", "same\n".repeat(50_000));
    home.ok("link proposer1 coordinator --delay 2ms");
    let _load = home.spawn("load --duration 60s --rate 500");
    let _twin = home.spawn("submit --lines same.txt --via proposer1");
    until("the twin is submitting", || home.log("").contains(&"same".into()).then_some(()));
    let trace = home.json("trace same --via proposer1");
    assert_whole_way(&trace);
    let batches: BTreeSet<_> = (["request", "2A", "2B"].iter().flat_map(|kind| hops(&trace, kind)))
        .map(|hop| (hop["client"].as_str(), hop["sequence"].as_u64()))
        .collect();
    assert_eq!(batches.len(), 1, "{trace}");
    // Wherever it is in its batch, it is the request that the text quotes.
    let text = home.ok("trace mine --via proposer1").says(" request ").stdout;
    assert!(
        text.lines()
            .filter(|line| line.contains(" -> "))
            .all(|line| line.contains("mine") || line.contains(" reply ")),
        "{text}"
    );
}

#[test]
fn an_undecided_trace_shows_how_far_it_got_and_exits_3() {
    let home = Home::up("bare");
    home.ok("kill acceptor1 acceptor2");
    let trace = home.run("--json trace lost --timeout 1s").exits(3).says("no quorum").json();
    assert_eq!(trace["instance"], Value::Null);
    assert!(!hops(&trace, "2B").is_empty() && hops(&trace, "quorum").is_empty(), "{trace}");
}

#[test]
fn a_live_trace_filters_and_hides_control_messages() {
    let home = Home::up("fig2");
    let all = listening(&home, "--json trace");
    let votes = listening(&home, "--json trace --node learner2 --type 2b --count 3");
    home.ok("submit hello");
    for vote in votes.finish().exits(0).json_lines() {
        assert_eq!((&vote["type"], &vote["to"]), (&json!("2B"), &json!("learner2")));
        assert_eq!(vote["requests"], json!([{"value": "hello"}]));
    }
    assert_eq!(home.ok("trace --type heartbeat --count 2").says("term").stdout.lines().count(), 2);
    home.ok("trace --control --count 30").says("heartbeat").says("ack");
    let all = stop(all, Signal::SIGINT).says("\"request\"").says("\"reply\"");
    assert!(!all.stdout.contains("heartbeat"));

    let mut unread = listening(&home, "trace");
    drop(unread.child().stdout.take());
    unread.finish().exits(0);
}

#[test]
fn bad_arguments_exit_2_and_spoil_nothing() {
    let home = Home::up("fig2");
    home.run("trace --node learner9").exits(2).says("unknown node");
    home.run("trace --type 3c").exits(2).says("2B");
    home.run("trace value --count 1").exits(2);
    home.run("trace --via proposer1 --duration 1ms").exits(2);
    home.run(&format!("trace {}", "x".repeat(2000))).exits(2);
    home.run("capture -w no/such/folder").exits(2).says("cannot write");
    home.run("report -o no/such/folder").exits(2).says("cannot write");
    home.ok("down");
    home.write("earlier.pcapng", "earlier");
    home.run("capture -w earlier.pcapng").exits(2).says("not running");
    assert_eq!(fs::read(home.path("earlier.pcapng")).unwrap(), b"earlier");
}

#[test]
fn an_ordinary_user_can_trace_and_capture() {
    let home = Home::new();
    let run = |line: &str| as_a_plain_user(&home, line).exits(0);
    run("up fig2");
    let trace = run("--json trace hello").json();
    run("capture acceptor1 -w lab.pcapng --count 5");
    run("down");
    assert_whole_way(&trace);
    assert_eq!(captured(&home, "lab.pcapng").len(), 5);
}

#[test]
fn a_capture_has_each_frame_of_the_chosen_links_once() {
    for datapath in datapaths() {
        // With no repair, one instance makes a known set of frames.
        let home = Home::up(&format!("bare --datapath {datapath}"));
        home.ok("kill acceptor3");
        home.ok("link coordinator acceptor1 --delay 1ms");
        let capture = listening(&home, "capture acceptor1 coordinator -w lab.pcapng");
        home.ok("submit hello --timeout 30s");
        home.ok("wait");
        stop(capture, Signal::SIGTERM).says("captured");
        let frames = captured(&home, "lab.pcapng");
        let paxos = || frames.iter().filter(|(_, frame)| udp_port(frame) == Some(PAXOS_PORT));
        // A slow machine makes the proposer try again, in another instance.
        let first = paxos().filter(|(_, frame)| frame[43..45] == [0, 1]);
        let mut links: Vec<&str> = first.map(|(link, _)| link.as_str()).collect();
        links.sort_unstable();
        let expected = [
            "acceptor1 -> learner1",
            "acceptor1 -> learner2",
            "coordinator -> acceptor1",
            "coordinator -> acceptor2",
            "coordinator -> acceptor3",
        ];
        assert_eq!(links, expected);
        assert_eq!(paxos().next().unwrap().0, "proposer1 -> coordinator");
    }
}

#[test]
fn a_capture_to_a_pipe_ends_with_the_lab() {
    let home = Home::up("fig2");
    let mut capture = listening(&home, "capture proposer1 -w -");
    let pipe = capture.child().stdout.take().unwrap();
    let reader = std::thread::spawn(|| frames(pipe));
    home.ok("submit hello");
    home.ok("down");
    capture.finish().exits(0);
    let links: BTreeSet<String> = reader.join().unwrap().into_iter().map(|frame| frame.0).collect();
    assert_eq!(Vec::from_iter(links), ["coordinator -> proposer1", "proposer1 -> coordinator"]);
}

#[test]
fn a_capture_that_falls_behind_says_how_many_frames_it_missed() {
    let home = Home::up("fig2");
    let mut capture = listening(&home, "--json capture proposer1 -w lab.pcapng");
    let pid = json!(capture.child().id());
    signal(&pid, Signal::SIGSTOP);
    // A request fills a frame, and together they are more than a socket's buffer.
    home.ok("load --via proposer1 --count 9000 --size 900 --timeout 60s");
    signal(&pid, Signal::SIGCONT);
    let totals = stop(capture, Signal::SIGINT).says("missed").json();
    assert!(totals["dropped"].as_u64().unwrap() > 0);
    assert_eq!(totals["frames"], captured(&home, "lab.pcapng").len());
}

#[test]
fn an_idle_lab_has_no_stray_frames() {
    for (name, is_silent) in [("fig2", false), ("bare", true)] {
        let home = Home::up(name);
        home.ok("capture -w idle.pcapng --duration 2s");
        let frames = captured(&home, "idle.pcapng");
        assert_eq!(frames.is_empty(), is_silent, "{name}: {:02x?}", frames.first());
        for (link, frame) in frames {
            assert!(matches!(udp_port(&frame), Some(34953..=34955)), "{link}: {frame:02x?}");
        }
    }
}

/// The given fields of the frames that pass `filter`, one line each.
pub(crate) fn tshark(home: &Home, filter: &str, fields: &str) -> String {
    fs::set_permissions(home.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    let mut command = home.program("tshark");
    command.args(["-n", "-X", "lua_script:paxlab.lua", "-r", "lab.pcapng", "-T", "fields"]);
    command.args(["-Y", filter]).args(fields.split(' ').flat_map(|field| ["-e", field]));
    if is_root() {
        // It may refuse to run Lua for root.
        command.uid(NOBODY).gid(NOBODY);
    }
    let ran = Ran::from(command.env("HOME", home.path("")).output().unwrap()).exits(0);
    assert!(!ran.stderr.contains("Lua"), "{}", ran.stderr);
    ran.stdout
}

#[test]
fn tshark_reads_a_capture_with_the_dissector() {
    if !has("tshark") {
        return;
    }
    for (name, acceptor_id) in [("fig2", ""), ("demux", "2")] {
        let home = Home::up(name);
        home.write("paxlab.lua", home.ok("dissector").stdout);
        let capture = listening(&home, "capture -w lab.pcapng");
        home.ok("kill acceptor3");
        home.ok("submit hello");
        home.ok("submit ''");
        home.ok("load --count 200 --concurrency 50 --size 8");
        home.ok("restart learner2 --wipe");
        home.ok("restart coordinator");
        home.ok("wait");
        stop(capture, Signal::SIGINT);
        let fields = "frame.interface_name paxos.inst paxos.acceptor paxos.text";
        let votes =
            tshark(&home, "paxos.msgtype == 4 && paxos.rnd > 0 && ip.src == 10.0.0.2", fields);
        let first = votes.lines().next().unwrap();
        assert!(
            first.contains(":eth") && first.ends_with(&format!("\t1\t{acceptor_id}\thello")),
            "{first}"
        );
        let others = tshark(&home, "paxlab || paxos.count > 1", "_ws.col.Info");
        for text in [
            "heartbeat term=",
            "claim term=",
            "reply first=0",
            "decision inst=1 \"hello\"",
            " more",
        ] {
            assert!(others.contains(text), "no `{text}` in {others}");
        }
        assert_eq!(
            tshark(&home, "_ws.lua.error || _ws.malformed || !(paxos || paxlab)", "frame.number"),
            ""
        );
    }
}

#[test]
fn the_dissector_passes_luacheck() {
    if has("luacheck") {
        let home = Home::new();
        home.write("paxlab.lua", home.ok("dissector bare").says("acceptor_bytes = 2, 1, 0").stdout);
        Ran::from(home.program("luacheck").arg("paxlab.lua").output().unwrap()).exits(0);
    }
}

#[test]
fn a_graph_shows_the_faults_in_force_also_after_down() {
    let home = Home::up("fig2");
    for fault in ["kill acceptor1", "pause acceptor2", "link proposer1 coordinator down", "heal"] {
        home.ok(fault);
    }
    home.ok("partition proposer2");
    home.ok("link acceptor3 learner1 --loss 10% --delay 2ms --one-way");
    let live = home.ok("graph").says(r"acceptor1\nkilled").says(r"acceptor2\npaused");
    let live = live.says("label=\"to learner1: loss 10%, delay 2ms\"").says("partitioned");
    assert!(!live.stdout.contains("down"));
    home.ok("graph --format mermaid").says("[\"acceptor1<br>killed\"]:::switch").says("-.-");
    home.ok("down");
    assert_eq!(home.ok("graph").stdout, live.stdout);
}

#[test]
fn graphviz_draws_switches_shaded_and_takes_any_name() {
    if !has("dot") {
        return;
    }
    let home = Home::new();
    let odd = topology("fig2").replace("proposer1", "edge").replace("learner1", "a-1.b");
    home.write("odd.yaml", odd);
    home.write("odd.dot", home.ok("graph odd.yaml").stdout);
    let drawn = Ran::from(home.program("dot").args(["-Tjson0", "odd.dot"]).output().unwrap());
    let drawn = drawn.exits(0).json();
    let [nodes, links] = ["objects", "edges"].map(|key| drawn[key].as_array().unwrap());
    let fill = |name| &nodes.iter().find(|node| node["name"] == name).unwrap()["fillcolor"];
    assert_eq!(["edge", "a-1.b", "coordinator"].map(fill), ["white", "white", "#d0d0d0"]);
    assert_eq!((nodes.len(), links.len()), (8, 13));
    assert_eq!([&links[1]["taillabel"], &links[1]["headlabel"]], ["1", "2"]);
}

/// The page as Chromium holds it once loaded, and what it wrote to its console.
fn render(home: &Home, page: &str, flags: &[&str]) -> (String, Vec<String>) {
    let mut chromium = home.program("chromium");
    crate::browser::arguments(home, &mut chromium);
    chromium
        .args(["--enable-logging=stderr", "--dump-dom"])
        .args(flags)
        .arg(format!("file://{}", home.path(page).display()));
    let ran = Ran::from(chromium.output().unwrap()).exits(0);
    let console = ran.stderr.lines().filter(|line| line.contains(":CONSOLE")).map(Into::into);
    let console = console.collect();
    (ran.stdout, console)
}

const VIOLATION: &str = r#"
name: <i>unsafe</i>
topology: fig2
paxos: { rejoin: unsafe }
steps:
  - kill acceptor3 learner2
  - "submit '<script>\e</script>'"
  - kill acceptor1 learner1 coordinator
  - restart acceptor2 --wipe
  - restart acceptor3 learner2 coordinator
  - submit second
"#;

#[test]
fn a_report_of_a_violation_has_the_records_as_text_and_renders_cleanly() {
    let home = Home::new();
    home.write("bad.yaml", VIOLATION);
    home.write("good.yaml", "topology: fig2\nsteps: [submit fine]");
    home.run("run good.yaml bad.yaml good.yaml --sim --report run.html").exits(1);
    let page = fs::read_to_string(home.path("run.html")).unwrap();
    let order = [
        "<h1>The check failed",
        "id=\"violations\"",
        "id=\"messages\"",
        "id=\"topology\"",
        "id=\"throughput\"",
        "id=\"latency\"",
    ];
    assert!(order.map(|part| page.find(part).expect(part)).is_sorted());
    assert!(page.contains(r"<th>learner1</th><td><code>&quot;&lt;script&gt;\x1b&lt;/script&gt;"));
    assert!(page.contains("<th>learner2</th><td><code>&quot;second"));
    assert!(!["<script", "<i>unsafe", "\x1b", "://"].iter().any(|raw| page.contains(raw)));
    if !has("chromium") {
        return;
    }
    for scheme in ["preferredColorScheme=0", "preferredColorScheme=1"] {
        let (dom, console) = render(&home, "run.html", &[&format!("--blink-settings={scheme}")]);
        assert_eq!((dom.matches("<svg").count(), console), (4, Vec::new()));
    }
    // That silence means something only if an error would be heard.
    home.write("broken.html", page.replace("d=\"M", "d=\"X"));
    assert!(!render(&home, "broken.html", &[]).1.is_empty());
}

#[test]
fn a_report_marks_faults_and_leaders_and_stays_small() {
    let home = Home::up("failover");
    assert!(home.ok("report").says("Nothing was decided").stdout.starts_with("<!doctype html>"));
    home.ok("load --count 200000 --concurrency 2000 --size 8 --timeout 60s");
    let leader =
        until("there is a leader", || home.json("status")["leader"].as_str().map(String::from));
    home.ok(&format!("kill {leader}"));
    home.ok("submit after --timeout 30s");
    home.ok("down");
    let written = home.json(&format!("report '{}' -o run.html", home.run_dir().display()));
    assert_eq!(written, json!({"ok": true, "file": "run.html"}));
    let page = fs::read_to_string(home.path("run.html")).unwrap();
    let successor = if leader == "coordinator1" { "coordinator2" } else { "coordinator1" };
    let fault = format!("mark fault\"><title>killed {leader}");
    let election = format!("mark leader\"><title>{successor} leads term");
    for part in ["<h1>The check holds", "<dd>200,001</dd>", &fault, &election] {
        assert!(page.contains(part), "no {part}");
    }
    assert!(page.len() < 60_000, "{} bytes", page.len());
}

#[test]
fn they_are_steps_of_a_scenario() {
    let home = Home::new();
    let steps = "topology: fig2\nsteps:
  - { do: trace hello, output: quorum }
  - { do: trace --type heartbeat --count 1, output: heartbeat }
  - capture learner1 -w lab.pcapng --count 4
  - { do: graph, output: acceptor1 }
  - report -o step.html
  - { do: submit last, output: something else }";
    home.write("steps.yaml", steps);
    home.run("run steps.yaml --report run.html").exits(1).says("step 6");
    assert_eq!(captured(&home, "lab.pcapng").len(), 4);
    let page = |name| fs::read_to_string(home.path(name)).unwrap();
    assert!(page("step.html").contains("<h1>The check holds"));
    assert!(page("run.html").contains("<h1>The scenario failed</h1><p>step 6"));

    for (step, cause) in [
        ("trace --node nobody --count 1", "unknown node"),
        ("trace x --via learner1", "no proposer"),
        ("capture nobody -w x --count 1", "unknown node"),
        ("capture -w x", "never end"),
        ("capture -w - --count 1", "give -w a file"),
    ] {
        home.write("bad.yaml", format!("topology: fig2\nsteps: [{step}]"));
        home.run("run bad.yaml --report run.html").exits(2).says(cause);
        assert!(page("run.html").contains(cause), "the earlier report was left in place");
    }
    assert_eq!(home.json("list").as_array().unwrap().len(), 1);
}
