//! Run folders: one for each `up`, under `PAXLAB_HOME`.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use paxlab_nic::internal::during;
use paxlab_wire::internal::Time;
use serde::{Deserialize, Serialize};

use super::events;
use crate::base::error::{Error, Result, bad_input};
use crate::base::home::{home, make_folder};
use crate::base::input::suggest;
use crate::topology::Topology;
use crate::topology::source::Source;

/// The version of a run folder's layout, of `run.json` and of `events.jsonl`. Format 1 is the same
/// without snapshots, segments and checkpoints.
const VERSION: u32 = 2;
const MANIFEST: &str = "run.json";
const LOCK: &str = "lock";
/// In the folder of a lab that outlives the command that started it.
const KEPT: &str = "kept";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    version: u32,
    /// The version of the paxlab that wrote it.
    #[serde(default)]
    paxlab: Option<String>,
    pub(crate) name: String,
    /// RFC 3339 with nanoseconds, so that text order is time order.
    pub(crate) started: String,
    /// The same moment on the monotonic clock, which every record uses.
    pub(crate) started_ns: u64,
    pub(crate) source: Source,
}

#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub(crate) folder: PathBuf,
    pub(crate) manifest: Manifest,
}

/// Whether any process of the run in `folder` is alive: they all inherit its lock.
pub(crate) fn is_live(folder: &Path) -> bool {
    File::open(folder.join(LOCK))
        .is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// Whether `--lab` means standalone nodes. No lab's name has a slash.
pub(crate) fn is_path(lab: &str) -> bool {
    lab.contains('/')
}

/// For whatever only a controller can do.
pub(crate) fn no_controller() -> Error {
    bad_input(
        "standalone nodes have no controller; they take submit, kv, load, status, log, history and check",
    )
}

/// Every folder of a run, whole or not.
pub(crate) fn folders() -> Result<Vec<PathBuf>> {
    let runs = home()?.join("runs");
    match fs::read_dir(&runs) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => {
            let paths = entries
                .map_err(during(format_args!("read {}", runs.display())))?
                .flatten()
                .map(|entry| entry.path());
            Ok(paths
                .filter(|path| path.join(LOCK).exists() || path.join(MANIFEST).exists())
                .collect())
        }
    }
}

impl Run {
    /// Makes a new run folder. It counts as live while the returned file is open anywhere.
    pub(crate) fn create(
        home: &Path,
        name: &str,
        source: &Source,
        clock: Time,
    ) -> Result<(Run, File)> {
        let started = humantime::format_rfc3339_nanos(SystemTime::now()).to_string();
        let stamp = started[..19].replace([':', '-'], "");
        let folder =
            make_folder(home, "runs")?.join(format!("{stamp}-{name}-{:04x}", fastrand::u16(..)));
        let manifest = Manifest {
            version: VERSION,
            paxlab: Some(env!("CARGO_PKG_VERSION").into()),
            name: name.into(),
            started,
            started_ns: clock.0,
            source: source.clone(),
        };
        let create = || -> io::Result<File> {
            fs::create_dir(&folder)?;
            // Locked before it has its name, or `clean` could take the run for a finished one.
            let lock = File::create(folder.join("new"))?;
            lock.lock()?;
            fs::rename(folder.join("new"), folder.join(LOCK))?;
            ["records", "output", "live"]
                .iter()
                .try_for_each(|part| fs::create_dir(folder.join(part)))?;
            fs::write(folder.join("new"), serde_json::to_vec_pretty(&manifest)?)?;
            fs::rename(folder.join("new"), folder.join(MANIFEST))?;
            Ok(lock)
        };
        let lock =
            create().map_err(during(format_args!("make the run folder {}", folder.display())))?;
        Ok((Run { folder, manifest }, lock))
    }

    pub(crate) fn open(folder: &Path) -> Result<Run> {
        let refuse = |why: &dyn std::fmt::Display| {
            bad_input(format_args!(
                "{} is not a run folder that can be read: {MANIFEST}: {why}",
                folder.display()
            ))
        };
        let bytes = fs::read(folder.join(MANIFEST)).map_err(|error| refuse(&error))?;
        let json: serde_json::Value =
            serde_json::from_slice(&bytes).map_err(|error| refuse(&error))?;
        if !(1..=VERSION).any(|known| json["version"] == known) {
            let writer = json["paxlab"].as_str().map(|version| format!(" to {version}"));
            return Err(refuse(&format_args!(
                "version {} is not known; upgrade paxlab{}",
                json["version"],
                writer.unwrap_or_default()
            )));
        }
        let manifest = serde_json::from_value(json).map_err(|error| refuse(&error))?;
        Ok(Run { folder: std::path::absolute(folder).unwrap_or(folder.into()), manifest })
    }

    /// The runs whose folders are `wanted`, oldest first. One that cannot be read is an error:
    /// skipping it would pass an older run off as the latest.
    pub(crate) fn list(wanted: fn(&Path) -> bool) -> Result<Vec<Run>> {
        let begun = folders()?
            .into_iter()
            .filter(|folder| wanted(folder) && folder.join(MANIFEST).exists());
        let opened = begun.map(|folder| {
            Run::open(&folder).map_err(|error| {
                bad_input(format_args!("{error}; move it away, or run `paxlab clean`"))
            })
        });
        let mut runs: Vec<Run> = opened.collect::<Result<_>>()?;
        runs.sort_by(|a, b| a.manifest.started.cmp(&b.manifest.started));
        Ok(runs)
    }

    /// The run that `--lab` means: the only running one of that name, or of any, else the last
    /// to end. The lab of a `run` or `chaos` counts only while none of `up` is running.
    pub(crate) fn find(lab: Option<&str>) -> Result<Option<Run>> {
        if lab.is_some_and(is_path) {
            return Err(no_controller());
        }
        let named = |run: &Run| lab.is_none_or(|lab| run.manifest.name == lab);
        let mut live: Vec<Run> = Run::list(is_live)?.into_iter().filter(named).collect();
        let is_kept = |run: &Run| run.folder.join(KEPT).exists();
        if live.iter().any(is_kept) {
            live.retain(is_kept);
        }
        if live.len() > 1 {
            let names: Vec<&str> = live.iter().map(|run| run.manifest.name.as_str()).collect();
            return Err(bad_input(format_args!(
                "several labs are running ({}); pick one with --lab NAME",
                names.join(", ")
            )));
        }
        if live.is_empty() {
            Ok(Run::list(|_| true)?.into_iter().filter(named).max_by_key(events::last_written))
        } else {
            Ok(live.pop())
        }
    }

    pub(crate) fn pick(lab: Option<&str>) -> Result<Run> {
        match (Run::find(lab)?, lab) {
            (Some(run), _) => Ok(run),
            (None, None) => Err(bad_input("there is no lab; start one with `paxlab up fig2`")),
            (None, Some(lab)) if Path::new(lab).exists() => Err(bad_input(format_args!(
                "there is no lab named `{lab}`; for standalone nodes, give a path with a slash in it"
            ))),
            (None, Some(lab)) => {
                let names: std::collections::BTreeSet<String> =
                    Run::list(|_| true)?.into_iter().map(|run| run.manifest.name).collect();
                Err(bad_input(format_args!(
                    "there is no lab named `{lab}`; {}",
                    suggest(lab, names.iter().map(String::as_str))
                )))
            }
        }
    }

    pub(crate) fn keep(&self) -> io::Result<()> {
        File::create(self.folder.join(KEPT)).map(drop)
    }

    /// Its topology, under the lab's name.
    pub(crate) fn topology(&self) -> Result<Topology> {
        Ok(Topology { name: self.manifest.name.clone(), ..self.manifest.source.load_graph()? })
    }

    /// The home that this run is in.
    pub(crate) fn home(&self) -> &Path {
        self.folder.ancestors().nth(2).unwrap_or(&self.folder)
    }

    pub(crate) fn records_folder(&self) -> PathBuf {
        self.folder.join("records")
    }

    /// The folder of records, to lock: shared to open them, and alone to free or rename any.
    pub(crate) fn records_lock(&self) -> io::Result<File> {
        File::open(self.records_folder())
    }

    pub(crate) fn sockets(&self) -> PathBuf {
        self.folder.join("sockets")
    }

    /// Where a node's standard output and error go.
    pub(crate) fn output(&self, node: &str) -> PathBuf {
        self.folder.join("output").join(format!("{node}.out"))
    }
}
