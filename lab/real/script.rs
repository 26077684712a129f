//! Why a script does not run, where the kernel or the shell would only say "not found".

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::path::Path;

fn flaw(path: &Path) -> Option<String> {
    let mut start = Vec::new();
    File::open(Some(path).filter(|path| path.is_file())?)
        .ok()?
        .take(256)
        .read_to_end(&mut start)
        .ok()?;
    let (text, name) = (String::from_utf8_lossy(&start), path.display());
    let line = text.split('\n').next()?;
    if line.starts_with("\u{feff}#!") {
        return Some(format!("{name} starts with a byte-order mark; save it without one"));
    } else if line.ends_with('\r')
        && (line.starts_with("#!") || path.extension() == Some("sh".as_ref()))
    {
        return Some(format!(
            "{name} has Windows line ends (CRLF); convert it, as with `sed -i 's/\\r$//'`"
        ));
    }
    let interpreter = line.strip_prefix("#!")?.split_whitespace().next()?;
    (!Path::new(interpreter).exists())
        .then(|| format!("{name} asks for {interpreter}, which does not exist"))
}

/// What to add to the message of a command that failed in `folder`.
pub(crate) fn hint(words: &[impl AsRef<OsStr>], folder: &Path) -> String {
    let search = std::env::var_os("PATH").unwrap_or_default();
    let program = words.first().and_then(|program| {
        std::env::split_paths(&search)
            .map(|place| place.join(program.as_ref()))
            .find(|it| it.is_file())
    });
    let mut files = program.into_iter().chain(words.iter().map(|word| folder.join(word.as_ref())));
    files.find_map(|file| flaw(&file)).map(|flaw| format!("; {flaw}")).unwrap_or_default()
}
