//! `list` and `clean`.

use std::fs;

use clap::Args;
use paxlab_nic::internal::during;
use serde_json::{Value, json};

use super::Output;
use crate::base::error::Result;
use crate::base::home::home;
use crate::base::show::{self, counted};
use crate::record::run::{Run, folders, is_live};

/// List the running labs and the recorded runs
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  paxlab list --json")]
pub(crate) struct List {}

impl List {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result {
        let mut rows = vec!["LAB\tSTATE\tSTARTED\tRUN FOLDER".to_owned()];
        let mut entries: Vec<Value> = Vec::new();
        for Run { folder, manifest } in Run::list(|_| true)? {
            let state = if is_live(&folder) { "running" } else { "finished" };
            let started = format!("{}Z", manifest.started.get(..19).unwrap_or_default());
            rows.push(show::message(&format!(
                "{}\t{state}\t{started}\t{}",
                manifest.name,
                folder.display()
            )));
            entries.push(json!({"name": manifest.name, "state": state, "started": started, "run_dir": folder.to_string_lossy()}));
        }
        if out.json || entries.is_empty() {
            out.print(&entries, "no labs and no recorded runs")
        } else {
            Ok(show::table(out.to, &rows)?)
        }
    }
}

/// Delete the finished runs: all of them, or those of one --lab
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  paxlab clean")]
pub(crate) struct Clean {}

impl Clean {
    pub(super) fn run(self, lab: Option<&str>, out: &mut Output<'_>) -> Result {
        let mut finished = folders()?;
        finished.retain(|folder| {
            !is_live(folder)
                && lab.is_none_or(|lab| Run::open(folder).is_ok_and(|run| run.manifest.name == lab))
        });
        for folder in &finished {
            fs::remove_dir_all(folder)
                .map_err(during(format_args!("delete {}", folder.display())))?;
        }
        for name in fs::read_dir(home()?.join("names")).into_iter().flatten().flatten() {
            if let Ok(lock) = fs::File::open(name.path())
                && lock.try_lock().is_ok()
            {
                let _ = fs::remove_file(name.path());
            }
        }
        out.print(
            &json!({"deleted": finished.len()}),
            format_args!("deleted {}", counted(finished.len() as u64, "finished run")),
        )
    }
}
