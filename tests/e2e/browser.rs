//! Headless Chromium, driven by the DevTools protocol over a pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use crate::harness::{Home, is_root, until};

/// With nothing that would reach for the network, and a profile in the home.
pub(crate) fn arguments(home: &Home, command: &mut Command) {
    command
        .args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"])
        .args(["--disable-background-networking", "--disable-component-update"])
        .args(is_root().then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", home.path("profile").display()));
}

pub(crate) struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    session: Value,
    calls: u64,
    /// All that the page logged or threw.
    pub(crate) console: Vec<Value>,
}

impl Browser {
    /// Downloads go to the home.
    pub(crate) fn open(home: &Home, url: &str) -> Browser {
        let mut command = home.program("sh");
        command.args(["-c", r#"exec chromium --remote-debugging-pipe "$@" 3<&0 4>&1 >&2"#, "sh"]);
        arguments(home, command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()));
        let mut child = command.arg("--window-size=1440,1100").spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut it =
            Browser { child, answers, session: Value::Null, calls: 0, console: Vec::new() };
        let downloads = json!({"behavior": "allow", "downloadPath": home.path("")});
        it.call("Browser.setDownloadBehavior", downloads);
        let tab = it.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].take();
        let attach = json!({"targetId": tab, "flatten": true});
        it.session = it.call("Target.attachToTarget", attach)["sessionId"].take();
        it.call("Runtime.enable", json!({}));
        it.call("Log.enable", json!({}));
        it.call("Page.navigate", json!({"url": url}));
        it.wait("document.body?.className");
        it
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        if !self.session.is_null() {
            call["sessionId"] = self.session.clone();
        }
        self.child.stdin.as_ref().unwrap().write_all(format!("{call}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium has ended");
            let mut answer: Value = serde_json::from_slice(&bytes).unwrap();
            let said = ["Runtime.consoleAPICalled", "Runtime.exceptionThrown", "Log.entryAdded"];
            if answer["id"] == self.calls {
                return answer["result"].take();
            } else if said.iter().any(|it| answer["method"] == *it) {
                self.console.push(answer);
            }
        }
    }

    /// In the script, `$` finds an element.
    pub(crate) fn eval(&mut self, script: &str) -> Value {
        let expression = format!("(($) => {script})((it) => document.querySelector(it))");
        let params = json!({"expression": expression, "returnByValue": true});
        self.call("Runtime.evaluate", params)["result"]["value"].take()
    }

    pub(crate) fn wait(&mut self, condition: &str) {
        until(condition, || (self.eval(&format!("Boolean({condition})")) == true).then_some(()));
    }

    pub(crate) fn text(&mut self, selector: &str) -> String {
        self.eval(&format!("$({}).textContent", json!(selector))).as_str().unwrap().into()
    }

    pub(crate) fn wait_for_text(&mut self, selector: &str, text: &str) {
        self.wait(&format!("$({})?.textContent.includes({})", json!(selector), json!(text)));
    }

    /// With the mouse, in the middle of the element.
    pub(crate) fn click(&mut self, selector: &str) {
        self.wait(&format!("$({})?.checkVisibility()", json!(selector)));
        let at = self.eval(&format!("$({}).getBoundingClientRect().toJSON()", json!(selector)));
        let [x, y, width, height] =
            ["x", "y", "width", "height"].map(|it| at[it].as_f64().unwrap());
        let (x, y) = (x + width / 2.0, y + height / 2.0);
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({"type": kind, "x": x, "y": y, "button": "left", "clickCount": 1});
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    pub(crate) fn press(&mut self, key: &str) {
        let (text, code) = match key {
            "Enter" => ("\r", 13),
            "Tab" => ("", 9),
            _ => ("", 0),
        };
        for kind in ["keyDown", "keyUp"] {
            let event =
                json!({"type": kind, "key": key, "text": text, "windowsVirtualKeyCode": code});
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    pub(crate) fn submit(&mut self, value: &str) {
        self.click("#value");
        self.call("Input.insertText", json!({"text": value}));
        self.press("Enter");
    }
}

impl Drop for Browser {
    /// Chromium ends when its pipe does.
    fn drop(&mut self) {
        drop(self.child.stdin.take());
        let _ = self.child.wait();
    }
}
