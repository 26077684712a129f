//! Quoting what a node printed.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

const READ_BYTES: u64 = 64 << 10;
const QUOTED_BYTES: usize = 1000;

/// The last lines, each only once, since a `ready` command prints the same for every try.
fn summary(text: &str) -> String {
    let (mut lines, mut room) = (Vec::new(), QUOTED_BYTES);
    for line in text.lines().rev().map(str::trim_end).filter(|line| !line.is_empty()) {
        if lines.contains(&line) {
            continue;
        } else if line.len() > room {
            let start = &line[..line.floor_char_boundary(room)];
            return if lines.is_empty() {
                format!("{start}…")
            } else {
                format!("…\n{}", lines.join("\n"))
            };
        }
        room -= line.len();
        lines.insert(0, line);
    }
    lines.join("\n")
}

/// What `output` ends with, after the offset `from`, to go at the end of a message.
pub(super) fn last_words(output: &Path, from: u64) -> String {
    let read = || -> io::Result<String> {
        let (mut file, mut bytes) = (File::open(output)?, Vec::new());
        let start = file.metadata()?.len().saturating_sub(READ_BYTES).max(from);
        file.seek(SeekFrom::Start(start))?;
        file.read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        let whole_lines = text.split_once('\n').filter(|it| start > from && !it.1.is_empty());
        Ok(summary(whole_lines.map_or(&text, |it| it.1)))
    };
    read()
        .ok()
        .filter(|words| !words.is_empty())
        .map(|words| format!(": {words}"))
        .unwrap_or_default()
}
