//! `paxlab ui`, in a browser and over plain HTTP.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::browser::Browser;
use crate::harness::{Background, Home, ROOT, has, topology, until};

struct Ui {
    _process: Background,
    url: String,
}

impl Ui {
    fn start(home: &Home, arguments: &str) -> Ui {
        let (mut process, mut line) =
            (home.spawn(&format!("ui --json {arguments}")), String::new());
        BufReader::new(process.child().stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let Ok(first) = serde_json::from_str::<Value>(&line) else {
            panic!("{:?}", process.finish())
        };
        Ui { _process: process, url: first["url"].as_str().unwrap().into() }
    }

    /// Its host and port, and its token.
    fn parts(&self) -> (&str, &str) {
        self.url["http://".len()..].trim_end_matches('/').split_once('/').unwrap()
    }

    fn http(&self, head: &str, body: &str) -> String {
        let (mut stream, mut answer) = (TcpStream::connect(self.parts().0).unwrap(), String::new());
        let length = body.len();
        let request =
            format!("{head}\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{body}");
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut answer).map(|_| answer).unwrap()
    }

    fn ask(&self, mut ask: Value) -> Value {
        let (host, token) = self.parts();
        ask["chatter"] = false.into();
        let answer =
            self.http(&format!("POST /{token}/ask HTTP/1.1\r\nHost: {host}"), &ask.to_string());
        serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap()
    }

    fn command(&self, line: &str) -> Value {
        self.ask(json!({"ask": "command", "words": shlex::split(line)}))
    }

    fn go(&self, to: Value) -> Value {
        self.ask(json!({"ask": "move", "to": to}))
    }
}

const MARKUP: &str = "<img src=x onerror=alert(1)>";

#[test]
fn a_click_kills_an_acceptor_and_a_submit_still_succeeds() {
    if !has("chromium") {
        return;
    }
    let home = Home::up("fig2");
    let ui = Ui::start(&home, "");
    let mut page = Browser::open(&home, &ui.url);
    page.click("[data-node=acceptor2]");
    assert_eq!(page.text("#actions button"), "Kill");
    page.click("#actions button");
    page.wait("$('[data-node=acceptor2].killed')");
    page.submit(MARKUP);
    page.wait_for_text("#steps", &format!(": {MARKUP}"));
    page.wait_for_text("#rows", MARKUP);
    page.wait_for_text("#verdict.good", "1 acknowledged");
    assert_eq!(page.eval("document.images.length"), 0);

    page.click("[data-link='coordinator acceptor3']");
    page.click("#impair button");
    page.wait("$('.link.impaired')");
    page.click("#load button");
    page.wait("$('#messages .vote') && !$('#rate-now').textContent.startsWith('0')");
    assert_eq!(page.console, [Value::Null; 0]);
    drop((page, ui));
    assert_eq!(home.node("acceptor2")["state"], "killed");
    home.ok("status").says("loss 20%");
    home.ok("submit after --timeout 60s");
    home.check();
}

#[test]
fn stepping_through_an_unsafe_wipe_ends_in_the_violation_and_saves_as_one() {
    if !has("chromium") {
        return;
    }
    let home = Home::new();
    let ui = Ui::start(&home, &format!("{ROOT}/topologies/scenarios/wipe-unsafe.yaml"));
    let mut page = Browser::open(&home, &ui.url);
    let press = |page: &mut Browser, key| {
        page.press(key);
        page.wait("$('main').ariaBusy == 'false'");
        page.text("main") + &page.text("#verdict")
    };
    let mut seen = Vec::new();
    while page.text("#verdict-word") == "The check holds" {
        assert!(seen.len() < 200, "{seen:?}");
        seen.push(press(&mut page, "ArrowRight"));
    }
    assert!(seen.len() > 20 && page.text("#verdict").contains("two values were chosen"));
    assert_eq!(press(&mut page, "ArrowLeft"), seen[seen.len() - 2]);
    page.press("End");
    page.wait("$('#steps li:last-child.done') && $('td.differs')");

    page.click("#save");
    let message = page.text("#verdict-text");
    until("it is saved", || home.path("fig2-played.yaml").exists().then_some(()));
    let replayed = home.json("run fig2-played.yaml --sim");
    assert_eq!(replayed["scenarios"][0]["check"]["violations"][0]["message"], message);
    assert_eq!(page.console, [Value::Null; 0]);
    // That silence means something only if an error would be heard.
    page.eval("$('#rate-line').setAttribute('d', 'X')");
    until("it is heard", || (page.eval("0") == 0 && !page.console.is_empty()).then_some(()));
}

#[test]
fn what_was_played_on_a_fat_tree_replays_to_the_same_verdict() {
    if !has("chromium") {
        return;
    }
    let home = Home::new();
    let ui = Ui::start(&home, "fat-tree --sim");
    let mut page = Browser::open(&home, &ui.url);
    let crowded = "[...document.querySelectorAll('.node rect')].map((it) => it.getBoundingClientRect())
        .filter((a, _, all) => a.width < 60 || all.some((b) =>
            a !== b && a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom)).length";
    assert_eq!(page.eval(crowded), 0);
    // By the keyboard alone: stop the clock, the first node, and the first entry of its menu.
    ["p", "Tab", "Enter", "Enter"].into_iter().for_each(|key| page.press(key));
    page.wait("$('[data-node=core1].killed')");
    page.submit("one");
    page.click("#messages circle");
    page.wait_for_text("#steps", "dropped message");
    page.click("#end");
    page.wait_for_text("#steps", "instance 1: one");
    page.click("#load button");
    page.click("#end");
    page.wait_for_text("#steps", "acknowledged, 0 unknown");
    page.click("#save");
    until("it is saved", || home.path("fat-tree-played.yaml").exists().then_some(()));
    home.ok("run fat-tree-played.yaml --sim").says(&page.text("#verdict-text"));
    home.run("run fat-tree-played.yaml").exits(2).says("add --sim");
    assert_eq!(page.console, [Value::Null; 0]);
}

#[test]
fn acting_at_any_moment_of_a_chaos_failure_keeps_the_past() {
    let home = Home::new();
    home.write("lab.yaml", topology("failover") + "paxos: { rejoin: unsafe }\n");
    let failed = home.run("chaos lab.yaml --sim --seed 1 --runs 200 --json").exits(1).json();
    let file = failed["failures"][0]["scenario"].to_string();
    let end = Ui::start(&home, &file).go(json!("end"));
    assert_eq!(end["verdict"]["ok"], false);
    for tenth in 1..10 {
        let (ui, time) = (Ui::start(&home, &file), end["clock"]["now_ms"].as_f64().unwrap());
        ui.go(json!({"time_ms": time * f64::from(tenth) / 10.0}));
        let (before, after) = (ui.go(json!("forward")), ui.command("registers acceptor1"));
        for part in ["/clock/now_ms", "/tables", "/nodes", "/messages", "/verdict"] {
            assert_eq!(
                before.pointer(part).unwrap(),
                after.pointer(part).unwrap(),
                "{part}, {tenth}"
            );
        }
        home.write("saved.yaml", ui.ask(json!({"ask": "save"}))["scenario"].as_str().unwrap());
        home.ok("run saved.yaml --sim");
    }
}

#[test]
fn the_page_is_only_for_whoever_has_its_address_and_runs_no_program() {
    let home = Home::new();
    let (ui, other) = (Ui::start(&home, "fig2"), Ui::start(&home, "--sim"));
    let (host, token) = ui.parts();
    let port = host.strip_prefix("127.0.0.1:").unwrap();
    assert!(token.len() == 32 && token != other.parts().1);
    let kill = r#"{"ask":"command","words":["kill","acceptor1"],"chatter":false}"#;
    for (token, headers) in [
        ("", format!("Host: {host}")),
        (&token[..31], format!("Host: {host}")),
        (other.parts().1, format!("Host: {host}")),
        (token, format!("Host: rebound.example:{port}")),
        (token, format!("Host: {host}\r\nOrigin: http://elsewhere.example")),
        (token, format!("Host: {host}\r\nOrigin: http://{}", other.parts().0)),
        (token, format!("Host: {host}\r\nOrigin: null")),
    ] {
        for start in [format!("POST /{token}/ask"), format!("GET /{token}/")] {
            let answer = ui.http(&format!("{start} HTTP/1.1\r\n{headers}"), kill);
            assert!(answer.starts_with("HTTP/1.1 403"), "{start} {headers}: {answer}");
        }
    }
    let index = ui.http(&format!("GET /{token}/ HTTP/1.1\r\nHost: {host}"), "");
    assert!(index.starts_with("HTTP/1.1 200") && index.contains("default-src 'none'"));
    home.write("secret", "a line");
    let (made, secret) = (home.path("made"), home.path("secret"));
    for line in [
        format!("exec learner1 -- touch {}", made.display()),
        format!("capture -w {} --count 1", made.display()),
        format!("submit --lines {}", secret.display()),
        "down".into(),
        "drop 1".into(),
        String::new(),
    ] {
        assert!(ui.command(&line)["error"].is_string(), "{line}");
    }
    assert!(!made.exists() && home.log("").is_empty());
    assert_eq!(home.node("acceptor1")["state"], "running");
    let play = json!({"play": {"elapsed_ms": 1e300, "hop_ms": -1}});
    for odd in [json!({"time_ms": -1}), json!({"steps": 99}), json!("back"), play] {
        assert!(other.go(odd)["clock"].is_object());
    }
    drop(ui);
    until("its own lab ends with it", || {
        (home.json("list")[0]["state"] != "running").then_some(())
    });
}
