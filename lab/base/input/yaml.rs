//! YAML as a tree of text. This is the only module that knows serde_yaml, which is archived.
//!
//! Scalars stay as they were written, so that YAML's guesses about types change nothing.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt;

use serde::de::{self, DeserializeOwned, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde::{Deserializer, Serialize};

use super::text::Text;
use super::typed::Problem;
use crate::base::error::{Error, Result, bad_input};

pub(crate) const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_DEPTH: usize = 32;
/// With every alias expanded.
const MAX_ITEMS: usize = 200_000;
const MAX_TEXT_BYTES: usize = 16 << 20;

#[derive(Clone, Debug)]
pub(super) struct Item {
    /// Its position in reading order, from which its line is found.
    pub(super) index: usize,
    pub(super) shape: Shape,
}

#[derive(Clone, Debug)]
pub(super) enum Shape {
    /// Nothing, `~` or `null`, as it was written.
    Null(String),
    Scalar(String),
    List(Vec<Item>),
    Map(Vec<(Item, Item)>),
}

impl Item {
    pub(super) fn text(&self) -> Option<&str> {
        match &self.shape {
            Shape::Null(text) | Shape::Scalar(text) => Some(text),
            _ => None,
        }
    }
}

/// One reading of the text. serde_yaml gives a scalar's own spelling only to a reader that knows
/// that a scalar is coming, and a position only with an error. So a first pass finds the shapes, a
/// second the text, and a pass that fails on purpose finds a line.
#[derive(Default)]
struct Pass {
    items: Cell<usize>,
    bytes: Cell<usize>,
    fail_at: Option<usize>,
}

#[derive(Clone, Copy)]
struct Seed<'a> {
    pass: &'a Pass,
    depth: usize,
    guide: Option<&'a Item>,
}

impl<'a> Seed<'a> {
    fn enter<E: de::Error>(&self, bytes: usize) -> std::result::Result<usize, E> {
        let index = self.pass.items.replace(self.pass.items.get() + 1);
        self.pass.bytes.set(self.pass.bytes.get() + bytes);
        if self.depth > MAX_DEPTH {
            Err(E::custom(format_args!("nested deeper than the limit of {MAX_DEPTH} levels")))
        } else if index > MAX_ITEMS || self.pass.bytes.get() > MAX_TEXT_BYTES {
            Err(E::custom(format_args!(
                "with its aliases expanded it passes the limit of {MAX_ITEMS} items or 16 MiB"
            )))
        } else if self.pass.fail_at == Some(index) {
            Err(E::custom("here"))
        } else {
            Ok(index)
        }
    }

    fn child(&self, position: usize) -> Seed<'a> {
        let guide = self.guide.and_then(|guide| match &guide.shape {
            Shape::List(items) => items.get(position),
            Shape::Map(pairs) => {
                pairs.get(position / 2).map(|pair| [&pair.0, &pair.1][position % 2])
            }
            _ => None,
        });
        Seed { pass: self.pass, depth: self.depth + 1, guide }
    }
}

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = Item;

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> std::result::Result<Item, D::Error> {
        if self.guide.and_then(Item::text).is_some() {
            source.deserialize_str(self)
        } else {
            source.deserialize_any(self)
        }
    }
}

macro_rules! guessed {
    ($($visit:ident($type:ty)),*) => {$(
        fn $visit<E: de::Error>(self, _: $type) -> std::result::Result<Item, E> {
            self.visit_str("")
        }
    )*};
}

impl<'de> Visitor<'de> for Seed<'_> {
    type Value = Item;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("plain YAML with no tag; quote a value that starts with `!`")
    }

    guessed!(
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_i128(i128),
        visit_u128(u128),
        visit_f64(f64)
    );

    fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<Item, E> {
        let null = matches!(self.guide, Some(Item { shape: Shape::Null(_), .. }));
        let shape = if null { Shape::Null } else { Shape::Scalar };
        Ok(Item { index: self.enter(text.len())?, shape: shape(text.into()) })
    }

    fn visit_unit<E: de::Error>(self) -> std::result::Result<Item, E> {
        Ok(Item { index: self.enter(0)?, shape: Shape::Null(String::new()) })
    }

    fn visit_none<E: de::Error>(self) -> std::result::Result<Item, E> {
        self.visit_unit()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> std::result::Result<Item, A::Error> {
        let (index, mut items) = (self.enter(0)?, Vec::new());
        while let Some(item) = list.next_element_seed(self.child(items.len()))? {
            items.push(item);
        }
        Ok(Item { index, shape: Shape::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> std::result::Result<Item, A::Error> {
        let (index, mut pairs) = (self.enter(0)?, Vec::new());
        while let Some(key) = map.next_key_seed(self.child(2 * pairs.len()))? {
            pairs.push((key, map.next_value_seed(self.child(2 * pairs.len() + 1))?));
        }
        Ok(Item { index, shape: Shape::Map(pairs) })
    }
}

fn run(text: &str, guide: Option<&Item>, fail_at: Option<usize>) -> serde_yaml::Result<Item> {
    let pass = &Pass { fail_at, ..Pass::default() };
    Seed { pass, depth: 0, guide }.deserialize(serde_yaml::Deserializer::from_str(text))
}

/// Applies merge keys, and refuses duplicate keys and undecodable values.
fn settle(item: &mut Item, lossy: bool) -> std::result::Result<(), Problem> {
    match &mut item.shape {
        Shape::Scalar(text) if lossy && text.contains(char::REPLACEMENT_CHARACTER) => {
            Err(Problem::at(
                item.index,
                "this is not UTF-8, and its code page cannot be guessed; save the file as UTF-8",
            ))
        }
        Shape::List(items) => items.iter_mut().try_for_each(|item| settle(item, lossy)),
        Shape::Map(pairs) => {
            let (mut seen, mut merged) = (HashSet::new(), Vec::new());
            for (key, value) in pairs.iter_mut() {
                settle(key, lossy)?;
                settle(value, lossy)?;
                let name = key
                    .text()
                    .ok_or_else(|| Problem::at(key.index, "a key must be a single word"))?;
                if !seen.insert(name.to_owned()) {
                    return Err(Problem::at(
                        key.index,
                        format!("duplicate key `{name}`; rename or remove one of the two"),
                    ));
                }
                let sources = match &value.shape {
                    _ if name != "<<" => &[],
                    Shape::List(sources) => &sources[..],
                    _ => std::slice::from_ref(&*value),
                };
                for source in sources {
                    let Shape::Map(inherited) = &source.shape else {
                        return Err(Problem::at(key.index, "`<<` merges a map, or a list of maps"));
                    };
                    merged.extend(inherited.iter().cloned());
                }
            }
            pairs.retain(|(key, _)| key.text() != Some("<<"));
            pairs.extend(
                merged
                    .into_iter()
                    .filter(|(key, _)| seen.insert(key.text().unwrap_or_default().to_owned())),
            );
            Ok(())
        }
        _ => Ok(()),
    }
}

/// What copying from a page leaves in a line, where the parser's own message would puzzle.
fn pasted_slip(line: &str) -> Option<&'static str> {
    if line.starts_with("```") {
        return Some("this is a Markdown fence; remove it, and the closing one");
    }
    line.contains('\u{a0}').then_some("this line has a no-break space; type a plain one instead")
}

/// A parsed file that can say where each of its parts stands.
pub(crate) struct Document {
    name: String,
    text: String,
    root: Item,
}

impl Document {
    pub(crate) fn parse(name: &str, source: &Text) -> Result<Document> {
        let on_line = |line: usize, why: &dyn fmt::Display| {
            bad_input(format_args!("{name}, line {line}: {why}"))
        };
        let (mut text, mut brackets) = (String::new(), 0_usize);
        for (line, number) in source.text.lines().zip(1..) {
            let content = line.trim_start_matches([' ', '\t']);
            let tabbed = line[..line.len() - content.len()].contains('\t');
            if tabbed && !(content.is_empty() || content.starts_with('#')) {
                return Err(on_line(
                    number,
                    &"a tab in the indentation; YAML indents with spaces only",
                ));
            }
            // The parser would take minutes to get as far as refusing this.
            for byte in content.bytes().filter(|_| !content.starts_with('#')) {
                brackets = (brackets + usize::from(b"[{".contains(&byte)))
                    .saturating_sub(b"]}".contains(&byte).into());
                if brackets > 16 * MAX_DEPTH {
                    return Err(on_line(
                        number,
                        &format_args!("nested deeper than the limit of {MAX_DEPTH} levels"),
                    ));
                }
            }
            text.extend([if tabbed { content } else { line }, "\n"]);
        }
        let parsed = run(&text, None, None).and_then(|shapes| match shapes.text() {
            Some(_) => Ok(shapes),
            None => run(&text, Some(&shapes), None),
        });
        let root = parsed.map_err(|error| match (error.to_string(), error.location()) {
            (why, _) if why.contains("repetition limit") => bad_input(format_args!(
                "{name}: its aliases expand past the limit of 100 uses for each item"
            )),
            (why, _) if why.contains("more than one document") => bad_input(format_args!(
                "{name}: a second `---` starts another document; keep one to a file"
            )),
            (why, Some(place)) => {
                let line = text.lines().nth(place.line() - 1).unwrap_or_default();
                on_line(place.line(), &pasted_slip(line).unwrap_or(&why))
            }
            (why, None) => bad_input(format_args!("{name}: {why}")),
        })?;
        let mut document = Document { name: name.into(), text, root };
        settle(&mut document.root, source.lossy).map_err(|problem| document.report(problem))?;
        // These hold anchors for use elsewhere.
        if let Shape::Map(pairs) = &mut document.root.shape {
            pairs.retain(|(key, _)| !key.text().is_some_and(|key| key.starts_with("x-")));
        }
        Ok(document)
    }

    pub(crate) fn has_key(&self, key: &str) -> bool {
        matches!(&self.root.shape, Shape::Map(pairs) if pairs.iter().any(|pair| pair.0.text() == Some(key)))
    }

    pub(crate) fn read<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(&self.root).map_err(|problem| self.report(problem))
    }

    fn report(&self, problem: Problem) -> Error {
        let found =
            problem.index.and_then(|index| run(&self.text, None, Some(index)).err()?.location());
        match found {
            Some(place) => {
                bad_input(format_args!("{}, line {}: {problem}", self.name, place.line()))
            }
            None => bad_input(format_args!("{}: {problem}", self.name)),
        }
    }

    /// An error at the end of `path`, a list of keys and positions, or as far along it as there is.
    pub(crate) fn error(&self, path: &[&str], why: impl fmt::Display) -> Error {
        let (mut item, mut index) = (&self.root, None);
        for step in path {
            let found = match &item.shape {
                Shape::Map(pairs) => pairs
                    .iter()
                    .find(|pair| pair.0.text() == Some(step))
                    .map(|pair| (&pair.1, pair.0.index)),
                Shape::List(items) => step
                    .parse()
                    .ok()
                    .and_then(|at: usize| items.get(at))
                    .map(|item| (item, item.index)),
                _ => None,
            };
            let Some(found) = found else { break };
            (item, index) = (found.0, Some(found.1));
        }
        self.report(Problem { index, why: why.to_string() })
    }
}

pub(crate) fn write(value: &impl Serialize) -> String {
    serde_yaml::to_string(value).expect("the lab's own types are plain YAML")
}
