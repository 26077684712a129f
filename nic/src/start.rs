//! What every node does first, and how it says that it cannot.

use std::io::{self, Write};
use std::path::Path;
use std::{fmt, fs};

use nix::sys::resource::{Resource, getrlimit};
use paxlab_wire::internal::Config;

/// An operating system error and what was being tried.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {}", explain(.cause))]
pub struct Failure {
    action: String,
    /// The error itself.
    pub cause: io::Error,
}

/// Adds the limit that an error stands for.
fn explain(cause: &io::Error) -> String {
    let limit = |resource: Resource| getrlimit(resource).map_or(0, |(soft, _)| soft);
    match cause.raw_os_error() {
        Some(libc::EMFILE) => format!(
            "{cause}; raise the limit of {} with `ulimit -n`, as root if it is the hard one",
            limit(Resource::RLIMIT_NOFILE)
        ),
        _ => cause.to_string(),
    }
}

/// For `map_err`: says that an error arose while trying to do `action`.
pub fn during<E: Into<io::Error>>(action: impl fmt::Display) -> impl FnOnce(E) -> Failure {
    move |cause| Failure { action: action.to_string(), cause: cause.into() }
}

/// Reads a config, taking its paths as relative to its folder.
pub fn parse_config(path: &Path) -> Result<Config, Failure> {
    let read = || -> io::Result<Config> {
        let config: Config = serde_json::from_slice(&fs::read(path)?)?;
        config.check().map_err(|why| io::Error::new(io::ErrorKind::InvalidData, why))?;
        Ok(config)
    };
    let mut config = read().map_err(during(format_args!("read {}", path.display())))?;
    config.place_in(path.parent().unwrap_or(path));
    Ok(config)
}

/// The same for the node itself. That counts as a start, except for a switch: one that counted a
/// start and then failed would take its blank registers for wiped.
pub fn read_config(path: &Path) -> Result<Config, Failure> {
    let config = parse_config(path)?;
    if config.tables.is_some() { Ok(config) } else { count_start(config) }
}

/// The file in which a node with no controller counts its starts.
pub fn boots_file(node: &str) -> String {
    format!("{node}.boots")
}

/// The file that names the clock of one start of such a proposer.
pub fn clock_file(node: &str, boot: u32) -> String {
    format!("{node}.{boot}.clock")
}

/// Writes that file, if the node has no controller. Two are equal only for the same monotonic clock.
pub fn name_clock(config: &Config) {
    if config.records.join(boots_file(&config.name)).exists() {
        let offsets = fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
        // The check takes a clock with no name for one that nobody shares.
        let name = fs::read_to_string("/proc/sys/kernel/random/boot_id").map(|id| id + &offsets);
        let file = config.records.join(clock_file(&config.name, config.boot_count()));
        let _ = fs::write(file, name.unwrap_or_default());
    }
}

/// Gives a config that has no boot count the next one.
pub fn count_start(mut config: Config) -> Result<Config, Failure> {
    if config.boot.is_none() {
        let file = config.records.join(boots_file(&config.name));
        let action = during(format!("count this start in {}", file.display()));
        config.boot = Some(count_boot(&config.records, &file).map_err(action)?);
    }
    Ok(config)
}

/// The count is the file's length, so that no crash can garble it.
fn count_boot(folder: &Path, file: &Path) -> io::Result<u32> {
    fs::create_dir_all(folder)?;
    let mut file = fs::OpenOptions::new().create(true).append(true).open(file)?;
    file.write_all(b".")?;
    file.sync_all()?;
    fs::File::open(folder)?.sync_all()?;
    u32::try_from(file.metadata()?.len()).map_err(io::Error::other)
}
