//! Values and messages as they are shown: no control character reaches a terminal raw.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use serde_json::{Map, Value};

/// Control characters, and those that reorder or break a line.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

fn escape(text: &str, keep: impl Fn(char) -> bool, into: &mut String) {
    for c in text.chars() {
        match c {
            c if keep(c) => into.push(c),
            '\n' | '\r' | '\t' | '\\' => into.extend(c.escape_default()),
            c if c.is_ascii() => into.push_str(&format!("\\x{:02x}", c as u8)),
            c => into.extend(c.escape_unicode()),
        }
    }
}

/// A value on one line. Two different values never look the same.
pub(crate) fn value(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        escape(chunk.valid(), |c| !is_unsafe(c) && c != '\\', &mut text);
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}

/// Text as it must stand in XML or HTML, in an element or an attribute.
pub(crate) fn markup(text: &str) -> String {
    let entities = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&#39;")];
    entities.iter().fold(message(text), |text, (raw, entity)| text.replace(raw, entity))
}

/// The start of a value, in quotes.
pub(crate) fn brief(bytes: &[u8]) -> String {
    let text = value(bytes);
    match text.char_indices().nth(72) {
        Some((end, _)) => format!("\"{}…\" ({} bytes)", &text[..end], bytes.len()),
        None => format!("\"{text}\""),
    }
}

/// A message that may quote a file or another program.
pub(crate) fn message(text: &str) -> String {
    let mut safe = String::new();
    escape(text, |c| c == '\n' || c == '\t' || !is_unsafe(c), &mut safe);
    safe
}

/// Sets `key` to `bytes` if they are UTF-8, and `key_base64` otherwise.
pub(crate) fn put_bytes(object: &mut Map<String, Value>, key: &str, bytes: &[u8]) {
    match std::str::from_utf8(bytes) {
        Ok(text) => object.insert(key.into(), text.into()),
        Err(_) => object.insert(format!("{key}_base64"), BASE64_STANDARD.encode(bytes).into()),
    };
}

/// One line of JSON. It escapes more than JSON demands, since a terminal may be reading.
pub(crate) fn json(out: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    let text = serde_json::to_string(value)?;
    let mut rest = text.as_str();
    while let Some((at, c)) = rest.char_indices().find(|(_, c)| is_unsafe(*c)) {
        write!(out, "{}\\u{:04x}", &rest[..at], c as u32)?;
        rest = &rest[at + c.len_utf8()..];
    }
    writeln!(out, "{rest}")
}

/// Rows of tab-separated cells, aligned.
pub(crate) fn table(out: &mut dyn Write, rows: &[String]) -> io::Result<()> {
    let mut aligned = tabwriter::TabWriter::new(Vec::new());
    rows.iter().try_for_each(|row| writeln!(aligned, "{row}"))?;
    let bytes = aligned.into_inner().map_err(|error| io::Error::other(error.to_string()))?;
    String::from_utf8_lossy(&bytes)
        .lines()
        .try_for_each(|line| writeln!(out, "{}", line.trim_end()))
}

/// A number with its thousands marked.
pub(crate) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// "1 request", "2 requests".
pub(crate) fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// A progress bar on standard error, if that is a terminal. It has no colour.
pub(crate) fn progress(total: u64, wanted: bool) -> ProgressBar {
    if !wanted || !io::stderr().is_terminal() {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{bar:30} {percent:>3}% {elapsed} {msg}");
    ProgressBar::new(total)
        .with_style(style.unwrap_or(ProgressStyle::default_bar()))
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// Tells a person, on standard error, of each thing that is allowed but unwise.
pub(crate) fn warn(warnings: &[String]) {
    for warning in warnings {
        let _ = writeln!(io::stderr(), "paxlab: warning: {}", message(warning));
    }
}

/// A word as a shell takes it.
pub(crate) fn quoted(word: &str) -> String {
    shlex::try_quote(word).unwrap_or_default().into()
}

/// A duration as a person would type it.
pub(crate) fn duration(span: Duration) -> String {
    humantime::format_duration(span).to_string().replace(' ', "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(value(b"a\x1b[2J\n\\\xff\xc2\x9b\xc3\xa9"), r"a\x1b[2J\n\\\xff\u{9b}é");
        let mut out = Vec::new();
        json(&mut out, &"\u{1b}\u{7f}\u{9b}é").unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), "\"\\u001b\\u007f\\u009bé\"\n");
    }
}
