//! A lab's page, open in a browser on the same machine.

use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use tempfile::TempDir;

use crate::Result;
use crate::lab::Lab;
use crate::process::{Daemon, require, retry};
use crate::sandbox::scratch;

/// The browser's own start is not the page's cost.
const SETTLING: Duration = Duration::from_secs(3);

pub(crate) struct Page {
    browser: Daemon,
    server: Daemon,
    _profile: TempDir,
}

impl Page {
    pub(crate) fn open(lab: &Lab) -> Result<Page> {
        require("chromium", "chromium")?;
        let (server, mut lines) = Daemon::start_piped(&mut lab.command(&["ui"]))?;
        let (url, profile) = (lines.next().ok_or("ui printed no address")??, scratch()?);
        let port: u16 = url.split([':', '/']).nth(4).unwrap_or_default().parse()?;
        let browser = Daemon::start(
            Command::new("chromium")
                .args(["--headless", "--disable-gpu", "--no-first-run", "--window-size=1440,900"])
                .args(["--disable-background-networking", "--disable-component-update"])
                // The benchmark is root in its own namespaces. The port keeps the browser open.
                .args(["--no-sandbox", "--remote-debugging-port=0", &url])
                .arg(format!("--user-data-dir={}", profile.path().display()))
                .stderr(Stdio::null()),
        )?;
        let established = format!(":{port:04X} 01 ");
        retry(|| {
            let is_open = fs::read_to_string("/proc/net/tcp")?.contains(&established);
            Ok(is_open.then_some(()).ok_or("the browser does not open the page")?)
        })?;
        thread::sleep(SETTLING);
        Ok(Page { browser, server, _profile: profile })
    }

    pub(crate) fn close(mut self) -> Result {
        self.browser.expect_alive().and(self.server.expect_alive())
    }
}
