//! `PAXLAB_HOME`.

use std::path::{Path, PathBuf};
use std::{env, fs};

use paxlab_nic::internal::during;

use super::error::{Exit, Result};

/// The folder that holds all state.
pub(crate) fn home() -> Result<PathBuf> {
    let variable =
        |name: &str| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let state = || {
        variable("XDG_STATE_HOME")
            .filter(|path| path.is_absolute())
            .or(Some(env::home_dir()?.join(".local/state")))
    };
    let home = variable("PAXLAB_HOME").or_else(|| Some(state()?.join("paxlab")));
    let home =
        home.ok_or_else(|| Exit::Machine.because("there is no home folder; set PAXLAB_HOME"))?;
    Ok(std::path::absolute(home).map_err(during("find PAXLAB_HOME"))?)
}

pub(crate) fn make_folder(home: &Path, name: &str) -> Result<PathBuf> {
    let folder = home.join(name);
    let action = format!("make {} (PAXLAB_HOME chooses another place)", folder.display());
    fs::create_dir_all(&folder).map_err(during(action))?;
    Ok(folder)
}
