//! A place in the JSON, which knows what to blame.

use num_bigint::BigInt;
use serde::Deserialize;
use serde_json::Value;

use crate::error::{Refusal, Source};
use crate::number;

pub(super) type Result<T = ()> = std::result::Result<T, Refusal>;

/// Each operator of an expression nests two to four levels, so serde's own limit is too low.
const DEEPEST: usize = 600;

pub(super) fn parse(text: &str) -> Result<Value> {
    let (mut depth, mut line, mut in_string, mut escaped) = (0_usize, 1, false, false);
    for byte in text.bytes() {
        match byte {
            b'\n' => line += 1,
            _ if std::mem::take(&mut escaped) => {}
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > DEEPEST {
            return Err(Refusal::on_line(line, format!("it is nested more than {DEEPEST} deep")));
        }
    }
    let mut reader = serde_json::Deserializer::from_str(text);
    reader.disable_recursion_limit();
    let value = Value::deserialize(&mut reader).and_then(|value| reader.end().map(|()| value));
    value.map_err(|error| Refusal::on_line(error.line(), format!("this is not JSON: {error}")))
}

#[derive(Clone, Copy)]
pub(super) struct Json<'a> {
    value: &'a Value,
    key: &'a str,
    /// Of the nearest object around it that has one.
    source_info: &'a Value,
    owner: &'a str,
}

impl<'a> Json<'a> {
    pub(super) fn new(value: &'a Value) -> Json<'a> {
        Json { value, key: "the program", source_info: &Value::Null, owner: "" }
    }

    fn enter(self, key: &'a str, value: &'a Value) -> Json<'a> {
        let source_info = value.get("source_info").unwrap_or(self.source_info);
        let owner = value["name"].as_str().unwrap_or(self.owner);
        Json { value, key, source_info, owner }
    }

    /// Null if there is none.
    pub(super) fn get(self, key: &'a str) -> Json<'a> {
        self.enter(key, &self.value[key])
    }

    pub(super) fn at(self, index: usize) -> Json<'a> {
        self.enter(self.key, &self.value[index])
    }

    pub(super) fn has(self, key: &str) -> bool {
        self.value.get(key).is_some()
    }

    pub(super) fn given(self) -> Option<Json<'a>> {
        Some(self).filter(|_| !self.value.is_null())
    }

    pub(super) fn source(self) -> Option<Source> {
        let file = self.source_info["filename"].as_str()?.into();
        Some(Source { file, line: self.source_info["line"].as_u64()? })
    }

    pub(super) fn refuse(self, why: impl std::fmt::Display) -> Refusal {
        let owner =
            if self.owner.is_empty() { String::new() } else { format!(" (in {})", self.owner) };
        Refusal { source: self.source(), why: format!("{why}{owner}") }
    }

    fn expect<T>(self, found: Option<T>, what: &str) -> Result<T> {
        found.ok_or_else(|| self.refuse(format_args!("`{}` must be {what}", self.key)))
    }

    /// No list is an empty one.
    pub(super) fn items(self) -> Result<Vec<Json<'a>>> {
        let items =
            if self.value.is_null() { Some(0) } else { self.value.as_array().map(Vec::len) };
        Ok((0..self.expect(items, "a list")?).map(|index| self.at(index)).collect())
    }

    pub(super) fn each<T>(self, read: impl FnMut(Json<'a>) -> Result<T>) -> Result<Vec<T>> {
        self.items()?.into_iter().map(read).collect()
    }

    pub(super) fn text(self) -> Result<&'a str> {
        self.expect(self.value.as_str(), "a string")
    }

    pub(super) fn is(self, text: &str) -> bool {
        self.value == text
    }

    pub(super) fn name(self) -> Result<String> {
        self.get("name").text().map(Into::into)
    }

    pub(super) fn flag(self, usual: bool) -> bool {
        self.value.as_bool().unwrap_or(usual)
    }

    pub(super) fn size(self) -> Result<usize> {
        let size = self.value.as_u64().and_then(|size| u32::try_from(size).ok());
        self.expect(size.map(|size| size as usize), "a number from 0 to 4,294,967,295")
    }

    pub(super) fn width(self) -> Result<usize> {
        let most = number::MOST_BITS;
        self.expect(
            self.size().ok().filter(|bits| *bits <= most),
            &format!("a width of up to {most} bits"),
        )
    }

    /// A `hexstr`, or a truth value.
    pub(super) fn number(self) -> Result<BigInt> {
        let hex = self.value.as_str().and_then(|text| match text.contains(['x', 'X']) {
            _ if text == "0x" => Some(0.into()),
            true => number::parse(text),
            false => number::parse(&format!("0x{text}")),
        });
        self.expect(
            hex.or(self.value.as_bool().map(|it| u8::from(it).into())),
            "a hexadecimal string",
        )
    }
}
