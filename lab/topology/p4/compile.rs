//! Compiling a `.p4` file with the user's p4c, once for each text.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{fs, io};

use paxlab_nic::internal::during;
use paxlab_switch::internal::{SHIPPED_JSON, SHIPPED_SOURCES};
use paxlab_wire::internal::Params;

use super::MAX_FILE_BYTES;
use crate::base::error::{Exit, Result, bad_input};
use crate::base::home::{home, make_folder};
use crate::base::input::text;

const MOST_FILES: usize = 256;
const MOST_MESSAGE_LINES: usize = 30;
/// Each macro with the value that our own program has without it.
const MACROS: [(&str, u64); 5] = [
    ("INSTANCE_BITS", 64),
    ("ROUND_BITS", 32),
    ("ACCEPTOR_ID_BITS", 0),
    ("VALUE_BYTES", 1024),
    ("SLOTS", 4096),
];

/// Each file's name and text, the main one first.
#[derive(Hash)]
pub(super) struct Sources(pub(super) Vec<(String, String)>);

impl Sources {
    pub(super) fn shipped() -> Sources {
        Sources(
            SHIPPED_SOURCES.iter().map(|(name, text)| ((*name).into(), (*text).into())).collect(),
        )
    }

    /// The file, and those near it that it includes.
    pub(super) fn read(main: &Path) -> Result<Sources> {
        let (mut files, mut waiting, mut seen) =
            (Vec::new(), vec![main.to_owned()], BTreeSet::new());
        while let Some(path) = waiting.pop().filter(|_| files.len() < MOST_FILES) {
            if !seen.insert(path.canonicalize().unwrap_or(path.clone())) {
                continue;
            }
            let text = text::read(&path, MAX_FILE_BYTES)?.text;
            let included = text.lines().filter_map(|line| {
                let rest =
                    line.trim_start().strip_prefix('#')?.trim_start().strip_prefix("include")?;
                Some(path.with_file_name(rest.split(['"', '<', '>']).nth(1)?))
            });
            waiting.extend(included.filter(|path| path.is_file()));
            let name =
                main.parent().and_then(|folder| path.strip_prefix(folder).ok()).unwrap_or(&path);
            files.push((name.to_string_lossy().into(), text));
        }
        Ok(Sources(files))
    }

    fn sorted(&self) -> BTreeSet<&(String, String)> {
        self.0.iter().collect()
    }
}

fn macro_values(params: Option<&Params>) -> [u64; 5] {
    let Some(Params { layout, window, .. }) = params else { return MACROS.map(|it| it.1) };
    let [instance, round, acceptor] =
        [layout.instance_bits, layout.round_bits, layout.acceptor_id_bits].map(u64::from);
    [
        instance,
        round,
        acceptor,
        layout.value_bytes as u64,
        window.next_power_of_two().max(MACROS[4].1),
    ]
}

/// Runs the bmv2 back end, or else the driver. Returns the JSON.
fn run_p4c(path: &Path, options: &[String], scratch: &Path) -> Result<String> {
    let output =
        scratch.join(Path::new(path.file_name().unwrap_or_default()).with_extension("json"));
    let run = |program: &str, own: &[&str], to: &Path| {
        let mut command = Command::new(program);
        // From its own folder, so that messages name the files briefly.
        command.current_dir(path.parent().filter(|it| *it != "").unwrap_or(".".as_ref()));
        let name = path.file_name().unwrap_or_default();
        let name = if name.as_encoded_bytes().starts_with(b"-") {
            Path::new(".").join(name)
        } else {
            name.into()
        };
        command.args(own).args(options).arg("-o").arg(to).arg(name).stdin(Stdio::null()).output()
    };
    let is_missing = |error: &io::Error| error.kind() == io::ErrorKind::NotFound;
    let ran = match run("p4c-bm2-ss", &[], &output) {
        Err(error) if is_missing(&error) => {
            run("p4c", &["--target", "bmv2", "--arch", "v1model"], scratch)
        }
        ran => ran,
    };
    let ran = ran.map_err(|error| match is_missing(&error) {
        true => Exit::Machine.because(format_args!(
            "{} must be compiled, and neither p4c-bm2-ss nor p4c is on PATH; install p4c as https://github.com/p4lang/p4c says, or name a .json that was compiled elsewhere",
            path.display()
        )),
        false => during("run p4c")(error).into(),
    })?;
    if !ran.status.success() {
        let said = String::from_utf8_lossy(&ran.stderr);
        let lines = Vec::from_iter(said.lines().take(MOST_MESSAGE_LINES)).join("\n");
        return Err(bad_input(format_args!(
            "p4c refuses {} ({}):\n{lines}",
            path.display(),
            ran.status
        )));
    }
    Ok(fs::read_to_string(&output).map_err(during("read what p4c made"))?)
}

pub(super) fn json(path: &Path, sources: &Sources, params: Option<&Params>) -> Result<String> {
    let values = macro_values(params);
    if values == macro_values(None) && sources.sorted() == Sources::shipped().sorted() {
        return Ok(SHIPPED_JSON.into());
    }
    let mut options = Vec::from_iter(
        MACROS.iter().zip(values).map(|((name, _), value)| format!("-DPAXLAB_{name}={value}")),
    );
    // Every P4-16 program includes its architecture, and P4-14 has none.
    let is_old = !sources
        .0
        .iter()
        .any(|(_, text)| ["v1model.p4", "core.p4", "psa.p4"].iter().any(|it| text.contains(it)));
    options.extend(["--std".into(), if is_old { "p4-14" } else { "p4-16" }.into()]);
    let mut hasher = DefaultHasher::new();
    (sources, &options).hash(&mut hasher);
    let (cache, key) = (make_folder(&home()?, "p4")?, format!("{:016x}", hasher.finish()));
    let cached = cache.join(format!("{key}.json"));
    if let Ok(json) = fs::read_to_string(&cached) {
        return Ok(json);
    }
    let scratch = make_folder(&cache, &format!("{key}.{:08x}", fastrand::u32(..)))?;
    let json = run_p4c(path, &options, &scratch).inspect(|json| {
        // Whole or not at all, since another lab may be reading. Without it, p4c only runs again.
        let whole = scratch.join("whole");
        let _ = fs::write(&whole, json).and_then(|()| fs::rename(&whole, &cached));
    });
    let _ = fs::remove_dir_all(&scratch);
    json
}
