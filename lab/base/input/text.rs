//! Bytes to text: byte-order marks, UTF-16 and line ends.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::base::error::{Result, bad_input};

/// A file's text, with `\n` for every line end.
pub(crate) struct Text {
    pub(crate) text: String,
    /// Whether some bytes were no UTF-8, and stand as U+FFFD.
    pub(crate) lossy: bool,
}

/// Reads at most `limit` bytes from a file, or from standard input for `-`.
pub(crate) fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let source: io::Result<Box<dyn Read>> = if path == "-" {
        Ok(Box::new(io::stdin()))
    } else {
        File::open(path).map(|file| Box::new(file) as _)
    };
    (source.and_then(|source| source.take(limit + 1).read_to_end(&mut bytes)))
        .map_err(|error| bad_input(format_args!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > limit {
        return Err(bad_input(format_args!(
            "{} is larger than the limit of {} MiB",
            path.display(),
            limit >> 20
        )));
    }
    Ok(bytes)
}

pub(crate) fn read(path: &Path, limit: u64) -> Result<Text> {
    decode(&read_bytes(path, limit)?)
        .map_err(|why| bad_input(format_args!("{}: {why}; save it as UTF-8", path.display())))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> std::result::Result<String, &'static str> {
    let (units, odd) = bytes.as_chunks();
    let text = String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>());
    text.ok().filter(|_| odd.is_empty()).ok_or("it starts as UTF-16 but is not valid UTF-16")
}

pub(crate) fn decode(bytes: &[u8]) -> std::result::Result<Text, &'static str> {
    // UTF-16 with no mark shows itself by the zero half of most of its characters.
    let zeros =
        |first: usize| bytes.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
    let mostly_zero = |first: usize| bytes.len() >= 4 && zeros(first) * 3 > bytes.len();
    let (text, lossy) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err("it is UTF-32"),
        [0xff, 0xfe, ..] => (utf16(bytes, u16::from_le_bytes)?, false),
        [0xfe, 0xff, ..] => (utf16(bytes, u16::from_be_bytes)?, false),
        _ if mostly_zero(1) => (utf16(bytes, u16::from_le_bytes)?, false),
        _ if mostly_zero(0) => (utf16(bytes, u16::from_be_bytes)?, false),
        _ => (String::from_utf8_lossy(bytes).into_owned(), std::str::from_utf8(bytes).is_err()),
    };
    let text = text.trim_start_matches('\u{feff}');
    let text = if text.contains('\n') {
        text.replace("\r\r\n", "\n").replace("\r\n", "\n")
    } else {
        text.replace('\r', "\n")
    };
    Ok(Text { text, lossy })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_marked_encoding_gives_the_same_text() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
        };
        for bytes in [
            "\u{feff}né\r\nb\r\n".into(),
            "né\rb\r".into(),
            wide("\u{feff}né\r\nb\r\n", u16::to_le_bytes),
            wide("\u{feff}né\nb\n", u16::to_be_bytes),
            wide("né\nb\n", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap().text, "né\nb\n");
        }
        assert!(decode(b"n\xe9").unwrap().lossy);
    }
}
