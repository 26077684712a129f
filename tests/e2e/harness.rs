//! A private `PAXLAB_HOME` for each test, and ways to run paxlab in it.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

pub(crate) const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const LABS_AT_ONCE: usize = 2;

pub(crate) fn binary() -> &'static Path {
    assert_cmd::cargo::cargo_bin!("paxlab")
}

pub(crate) fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// Goes past the test runner's capture, so that nobody takes the test for passed. CI provides all
/// that a test can lack, so there it is a failure.
#[expect(clippy::explicit_write, reason = "eprintln! would be captured")]
pub(crate) fn skip(why: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    writeln!(std::io::stderr(), "SKIPPED {test}: {why}").unwrap();
    assert!(std::env::var_os("PAXLAB_NO_SKIPS").is_none(), "cannot run: {why}");
}

/// Whether a program is installed. If not, the test is reported as skipped.
pub(crate) fn has(program: &str) -> bool {
    let found = which(program).is_some();
    if !found {
        skip(&format!("{program} is not installed"));
    }
    found
}

fn search_path() -> String {
    format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default())
}

pub(crate) fn which(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&search_path())
        .map(|folder| folder.join(program))
        .find(|path| path.is_file())
}

/// The datapaths that can be tested here.
pub(crate) fn datapaths() -> Vec<&'static str> {
    if is_root() {
        return vec!["user", "kernel"];
    }
    skip("the kernel datapath needs root, so only the user datapath is tested");
    vec!["user"]
}

pub(crate) fn until<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// What a command did.
#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Ran {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

impl Ran {
    #[track_caller]
    pub(crate) fn exits(self, code: i32) -> Ran {
        assert_eq!(self.code, code, "stdout: {}\nstderr: {}", self.stdout, self.stderr);
        self
    }

    /// On either stream.
    #[track_caller]
    pub(crate) fn says(self, text: &str) -> Ran {
        assert!(
            self.stdout.contains(text) || self.stderr.contains(text),
            "no `{text}` in {self:#?}"
        );
        self
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }

    pub(crate) fn json_lines(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// A command in the background. It is killed if the test ends first.
pub(crate) struct Background(Option<Child>);

impl Background {
    pub(crate) fn start(command: &mut Command) -> Background {
        Background(Some(
            command
                .stdin(Stdio::null())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        ))
    }

    pub(crate) fn child(&mut self) -> &mut Child {
        self.0.as_mut().unwrap()
    }

    pub(crate) fn finish(mut self) -> Ran {
        self.0.take().unwrap().wait_with_output().unwrap().into()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

/// A working folder with a `PAXLAB_HOME` in it. Its labs end with it.
pub(crate) struct Home {
    folder: TempDir,
    _turn: File,
}

impl Home {
    /// Waits for a turn, which also holds across the processes of a runner such as nextest.
    pub(crate) fn new() -> Home {
        let turns = (0..LABS_AT_ONCE).cycle().find_map(|turn| {
            let lock =
                File::create(Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("turn{turn}")))
                    .unwrap();
            let free = lock.try_lock().is_ok();
            std::thread::sleep(Duration::from_millis(if free { 0 } else { 10 }));
            free.then_some(lock)
        });
        Home { folder: TempDir::new().unwrap(), _turn: turns.unwrap() }
    }

    /// A home with a lab running: `arguments` are those of `up`.
    #[track_caller]
    pub(crate) fn up(arguments: &str) -> Home {
        let home = Home::new();
        home.ok(&format!("up {arguments}"));
        home
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// Any program, with this home's folder and environment.
    pub(crate) fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.path(""))
            .env("PAXLAB_HOME", self.path("home"))
            .env_remove("PAXLAB_LAB")
            .env("PATH", search_path());
        command
    }

    /// A shell script, with paxlab as `$0`, under these words of `unshare` or the like.
    pub(crate) fn script(&self, wrapper: &str, script: &str) -> Ran {
        let words = shlex::split(&format!("timeout 120 {wrapper} bash -ec")).unwrap();
        self.program(&words[0]).args(&words[1..]).arg(script).arg(binary()).output().unwrap().into()
    }

    /// `line` is split as a shell would split it.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = self.program(binary());
        command.args(shlex::split(line).unwrap());
        command
    }

    pub(crate) fn run(&self, line: &str) -> Ran {
        self.feed(line, b"")
    }

    pub(crate) fn feed(&self, line: &str, input: &[u8]) -> Ran {
        let mut command = assert_cmd::Command::from_std(self.command(line));
        command.write_stdin(input).timeout(Duration::from_secs(600)).output().unwrap().into()
    }

    pub(crate) fn spawn(&self, line: &str) -> Background {
        Background::start(&mut self.command(line))
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> Ran {
        let ran = self.run(line);
        assert_eq!(ran.code, 0, "`paxlab {line}` failed: {}{}", ran.stdout, ran.stderr);
        ran
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        self.ok(&format!("--json {line}")).json()
    }

    /// A node's entry in `status`.
    pub(crate) fn node(&self, name: &str) -> Value {
        self.json("status")["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .find(|node| node["name"] == name)
            .unwrap()
            .clone()
    }

    pub(crate) fn counter(&self, node: &str, counter: &str) -> u64 {
        self.node(node)["counters"][counter].as_u64().unwrap()
    }

    /// The values in a learner's log, or with no name in the longest.
    pub(crate) fn log(&self, learner: &str) -> Vec<String> {
        self.ok(&format!("--json log {learner}"))
            .json_lines()
            .iter()
            .map(|entry| entry["value"].as_str().unwrap().into())
            .collect()
    }

    /// The latest run's folder.
    pub(crate) fn run_dir(&self) -> PathBuf {
        self.json("list").as_array().unwrap().last().unwrap()["run_dir"].as_str().unwrap().into()
    }

    /// Passes `check`, and returns how many requests were acknowledged.
    #[track_caller]
    pub(crate) fn check(&self) -> u64 {
        let verdict = self.json("check");
        assert_eq!(verdict["ok"], true);
        verdict["acknowledged"].as_u64().unwrap()
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        let runs: Vec<Value> =
            serde_json::from_str(&self.run("--json list").stdout).unwrap_or_default();
        for run in runs.iter().filter(|run| run["state"] == "running") {
            self.run(&format!("down --lab {}", run["name"]));
        }
    }
}

/// The text of a shipped topology.
pub(crate) fn topology(name: &str) -> String {
    fs::read_to_string(format!("{ROOT}/topologies/{name}.yaml")).unwrap()
}
