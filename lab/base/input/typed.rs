//! A YAML tree as a serde source: text becomes whatever type is asked for, or a clear error.

use std::fmt;
use std::num::IntErrorKind;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, Deserializer, IntoDeserializer, Visitor};

use super::suggest;
use super::yaml::{Item, Shape};

#[derive(Debug)]
pub(super) struct Problem {
    /// Of the innermost item that is known to hold the cause.
    pub(super) line: Option<usize>,
    pub(super) why: String,
}

type Result<T> = std::result::Result<T, Problem>;

impl Problem {
    pub(super) fn at(line: usize, why: impl Into<String>) -> Problem {
        Problem { line: Some(line), why: why.into() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.why)
    }
}

impl std::error::Error for Problem {}

impl de::Error for Problem {
    fn custom<T: fmt::Display>(why: T) -> Problem {
        Problem { line: None, why: why.to_string() }
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Problem {
        Problem::custom(format_args!(
            "unknown key `{key}`; {}",
            suggest(key, known.iter().copied())
        ))
    }

    fn missing_field(key: &'static str) -> Problem {
        Problem::custom(format_args!("the key `{key}` is missing; add it"))
    }
}

impl Item {
    fn here<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|problem| Problem { line: problem.line.or(Some(self.line)), ..problem })
    }

    fn wanted<T>(&self, what: &str) -> Result<T> {
        let found = match &self.shape {
            Shape::Null(_) => "nothing".into(),
            Shape::Scalar(text) => format!("`{}`", text.chars().take(60).collect::<String>()),
            Shape::List(_) => "a list".into(),
            Shape::Map(_) => "a map".into(),
        };
        Err(Problem::at(self.line, format!("expected {what}, and found {found}")))
    }

    fn word(&self) -> String {
        self.text().unwrap_or_default().trim().to_lowercase()
    }
}

impl<'de> IntoDeserializer<'de, Problem> for &'de Item {
    type Deserializer = &'de Item;

    fn into_deserializer(self) -> &'de Item {
        self
    }
}

macro_rules! whole_numbers {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            // A leading zero means octal to some YAML readers.
            let word = self.word();
            match word.parse::<$type>() {
                Ok(number) if word.len() == 1 || !word.starts_with('0') => visitor.visit_u64(number.into()),
                Err(error) if *error.kind() == IntErrorKind::PosOverflow => self.wanted(&format!("a number that fits in {} bits", <$type>::BITS)),
                _ => self.wanted("a whole number in plain digits"),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for &'de Item {
    type Error = Problem;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.here(match &self.shape {
            Shape::Null(_) => self.wanted("a value"),
            Shape::Scalar(text) => visitor.visit_str(text),
            Shape::List(items) => SeqDeserializer::new(items.iter()).deserialize_any(visitor),
            Shape::Map(pairs) => {
                visitor.visit_map(MapDeserializer::new(pairs.iter().map(|pair| (&pair.0, &pair.1))))
            }
        })
    }

    whole_numbers!(deserialize_u8: u8, deserialize_u16: u16, deserialize_u32: u32, deserialize_u64: u64);

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.word().as_str() {
            "true" | "yes" | "on" => visitor.visit_bool(true),
            "false" | "no" | "off" => visitor.visit_bool(false),
            _ => self.wanted("true or false"),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match &self.shape {
            Shape::Null(text) if text.is_empty() => self.wanted("text"),
            Shape::Null(text) | Shape::Scalar(text) => self.here(visitor.visit_str(text)),
            _ => self.wanted("text (in quotes if it holds `: ` or starts with a bracket)"),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_string(visitor)
    }

    /// A key with no value is more likely a slip than a wish for the default.
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.here(visitor.visit_some(self))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.shape {
            Shape::List(_) => self.deserialize_any(visitor),
            _ => self.wanted("a list"),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.shape {
            Shape::Map(_) => self.deserialize_any(visitor),
            Shape::Null(_) => self.here(
                visitor.visit_map(MapDeserializer::new(std::iter::empty::<(&Item, &Item)>())),
            ),
            _ => self.wanted("lines of `key: value`"),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &str,
        known: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        let (word, name) = (self.word(), name.to_lowercase());
        match &self.shape {
            Shape::Scalar(_) if known.contains(&word.as_str()) => {
                visitor.visit_enum(word.into_deserializer())
            }
            Shape::Scalar(text) => Err(Problem::at(
                self.line,
                format!("unknown {name} `{text}`; {}", suggest(text, known.iter().copied())),
            )),
            _ => self.wanted(&format!("one of {}", known.join(", "))),
        }
    }

    /// [`super::shapes`] asks which shape is coming by these names, and is then handed the item.
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value> {
        self.here(match (name, &self.shape) {
            (super::shapes::SHORT_OR_MAP, Shape::Map(_))
            | (super::shapes::ONE_OR_LIST, Shape::List(_)) => visitor.visit_some(self),
            _ => visitor.visit_newtype_struct(self),
        })
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 f32 f64 char bytes byte_buf unit unit_struct tuple tuple_struct identifier
        ignored_any
    }
}
