//! Why a program or an entry is refused, and where.

use std::fmt;

/// A line of a source file.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    /// As the compiler was given it. Empty for the text that is being read.
    pub file: String,
    /// From 1.
    pub line: u64,
}

/// Something that cannot be run.
#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    /// Where it is written, if that is known.
    pub source: Option<Source>,
    /// The cause, and the remedy if there is one.
    pub why: String,
}

impl Refusal {
    pub(crate) fn on_line(line: usize, why: String) -> Refusal {
        Refusal { source: Some(Source { file: String::new(), line: line as u64 }), why }
    }

    /// As text, where `file` is the one that was being read.
    pub fn within(&self, file: &str) -> String {
        match &self.source {
            Some(Source { file: own, line }) if own.is_empty() => {
                format!("{file}:{line}: {}", self.why)
            }
            Some(source) => format!("{source}: {}", self.why),
            None => format!("{file}: {}", self.why),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}
