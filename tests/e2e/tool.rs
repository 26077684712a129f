//! Runs `tools/net.py` inside a node.

use std::io::{BufRead, BufReader, Lines};
use std::process::ChildStdout;

use crate::harness::{Background, Home, ROOT};

/// The arguments of `paxlab` that run one of the tool's functions.
pub(crate) fn net(node: &str, arguments: &str) -> String {
    format!("exec {node} -- python3 '{ROOT}/tests/e2e/tools/net.py' {arguments}")
}

/// A function of the tool that listens, and the lines that it prints.
pub(crate) struct Listener {
    lines: Lines<BufReader<ChildStdout>>,
    _process: Background,
}

impl Listener {
    pub(crate) fn start(home: &Home, node: &str, arguments: &str) -> Listener {
        let mut process =
            home.spawn(&net(node, arguments).replace("-- python3", "-- timeout 120 python3"));
        let lines = BufReader::new(process.child().stdout.take().unwrap()).lines();
        let mut listener = Listener { lines, _process: process };
        assert_eq!(listener.line(), "listening");
        listener
    }

    pub(crate) fn line(&mut self) -> String {
        self.lines.next().expect("the listener ended").unwrap()
    }
}
