//! Writing the files that a command line names.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use paxlab_nic::internal::during;

use crate::base::error::{Result, bad_input};

pub(super) fn create_file(path: &Path) -> Result<File> {
    File::create(path)
        .map_err(|error| bad_input(format_args!("cannot write {}: {error}", path.display())))
}

pub(super) fn write_file(path: &Path, text: &str) -> Result {
    let written = create_file(path)?.write_all(text.as_bytes());
    Ok(written.map_err(during(format!("write {}", path.display())))?)
}
