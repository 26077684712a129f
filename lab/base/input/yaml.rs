//! YAML as a tree of text. Scalars stay as they were written, so that YAML's guesses about types
//! change nothing.

use std::collections::{HashMap, HashSet};
use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::libyaml::{Event, Kind, Parser};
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
    pub(super) line: usize,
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

fn too_deep(line: usize) -> Problem {
    Problem::at(line, format!("nested deeper than the limit of {MAX_DEPTH} levels"))
}

/// Builds the tree, and counts what the aliases expand to.
#[derive(Default)]
struct Composer {
    events: Vec<Event>,
    /// For the position of each alias, that of its anchor's latest definition before it.
    targets: HashMap<usize, usize>,
    items: usize,
    bytes: usize,
}

impl Composer {
    fn compose(text: &str) -> std::result::Result<Item, Problem> {
        let (mut this, mut parser) = (Composer::default(), Parser::new(text));
        let (mut anchors, mut depth) = (HashMap::new(), 0);
        while let Some(event) = parser.next()? {
            let (at, refuse) = (this.events.len(), |why: &str| Err(Problem::at(event.line, why)));
            match &event.kind {
                _ if event.tag.as_ref().is_some_and(|tag| tag.starts_with('!')) => {
                    return refuse(
                        "expected plain YAML with no tag; quote a value that starts with `!`",
                    );
                }
                Kind::Document if at > 0 => {
                    return refuse("a second `---` starts another document; keep one to a file");
                }
                Kind::Alias(name) => match anchors.get(name) {
                    Some(anchor) => _ = this.targets.insert(at, *anchor),
                    None => {
                        return refuse(&format!(
                            "unknown anchor `{name}`; define it further up, as `&{name}`"
                        ));
                    }
                },
                // The parser would take minutes over a file of brackets.
                Kind::List | Kind::Map if depth > MAX_DEPTH => return Err(too_deep(event.line)),
                Kind::List | Kind::Map => depth += 1,
                Kind::End => depth -= 1,
                Kind::Document | Kind::Scalar { .. } => {}
            }
            anchors.extend(event.anchor.clone().map(|name| (name, at)));
            this.events.push(event);
        }
        Ok(this.item(&mut 1, 0)?.unwrap_or(Item { line: 1, shape: Shape::Null(String::new()) }))
    }

    /// Reads the item that starts at `at`. Gives nothing at the end of a list or map.
    fn item(&mut self, at: &mut usize, depth: usize) -> std::result::Result<Option<Item>, Problem> {
        let position = std::mem::replace(at, *at + 1);
        let Some(Event { line, tag, kind, .. }) = self.events.get(position) else {
            return Ok(None);
        };
        let line = *line;
        let mut shape = match kind {
            Kind::End | Kind::Document => return Ok(None),
            Kind::Alias(_) => return self.item(&mut { self.targets[&position] }, depth),
            Kind::List => Shape::List(Vec::new()),
            Kind::Map => Shape::Map(Vec::new()),
            Kind::Scalar { text, plain } => {
                self.bytes += text.len();
                let is_guessed = tag.as_ref().map_or(*plain, |tag| tag.ends_with(":null"));
                let is_null =
                    is_guessed && ["", "~", "null", "Null", "NULL"].contains(&text.as_str());
                if is_null { Shape::Null(text.clone()) } else { Shape::Scalar(text.clone()) }
            }
        };
        self.items += 1;
        if depth > MAX_DEPTH {
            return Err(too_deep(line));
        } else if self.items > MAX_ITEMS + 1 || self.bytes > MAX_TEXT_BYTES {
            let why = format!(
                "with its aliases expanded it passes the limit of {MAX_ITEMS} items or 16 MiB"
            );
            return Err(Problem::at(line, why));
        }
        match &mut shape {
            Shape::List(items) => {
                while let Some(item) = self.item(at, depth + 1)? {
                    items.push(item);
                }
            }
            Shape::Map(pairs) => {
                while let Some(key) = self.item(at, depth + 1)? {
                    pairs.extend(self.item(at, depth + 1)?.map(|value| (key, value)));
                }
            }
            Shape::Null(_) | Shape::Scalar(_) => {}
        }
        Ok(Some(Item { line, shape }))
    }
}

/// Applies merge keys, and refuses duplicate keys and undecodable values.
fn settle(item: &mut Item, lossy: bool) -> std::result::Result<(), Problem> {
    match &mut item.shape {
        Shape::Scalar(text) if lossy && text.contains(char::REPLACEMENT_CHARACTER) => {
            Err(Problem::at(
                item.line,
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
                    .ok_or_else(|| Problem::at(key.line, "a key must be a single word"))?;
                if !seen.insert(name.to_owned()) {
                    return Err(Problem::at(
                        key.line,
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
                        return Err(Problem::at(key.line, "`<<` merges a map, or a list of maps"));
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

/// Where a line has a character that looks like a space, or like nothing, and is neither.
fn odd_space(line: &str) -> Option<usize> {
    let code = line.split('#').next().unwrap_or_default();
    code.find(|c: char| !c.is_ascii() && (c.is_whitespace() || c == '\u{200b}'))
}

/// What copying from a page leaves behind, and on which line. The parser stumbles over it on the
/// line `failed`, which may be another.
fn pasted_slip(text: &str, failed: Option<usize>) -> Option<Problem> {
    text.lines().zip(1..).find_map(|(line, number)| {
        if line.starts_with("```") && Some(number) == failed {
            return Some(Problem::at(
                number,
                "this is a Markdown fence; remove it, and the closing one",
            ));
        }
        let (before, after) = line.split_at(odd_space(line)?);
        let is_syntax = before.trim_start_matches([' ', '-']).is_empty()
            || before.trim_end().ends_with([':', ','])
            || after.trim_start().starts_with(':');
        (Some(number) == failed || (is_syntax && !before.contains(['"', '\'']))).then(|| {
            Problem::at(number, "this line has a no-break space; type a plain one instead")
        })
    })
}

/// A parsed file that can say where each of its parts stands.
pub(crate) struct Document {
    name: String,
    text: String,
    root: Item,
}

impl Document {
    pub(crate) fn parse(name: &str, source: &Text) -> Result<Document> {
        let root = Item { line: 1, shape: Shape::Null(String::new()) };
        let mut document = Document { name: name.into(), text: String::new(), root };
        for (line, number) in source.text.lines().zip(1..) {
            let content = line.trim_start_matches([' ', '\t']);
            let tabbed = line[..line.len() - content.len()].contains('\t');
            if tabbed && !(content.is_empty() || content.starts_with('#')) {
                let why = "a tab in the indentation; YAML indents with spaces only";
                return Err(document.report(Problem::at(number, why)));
            }
            document.text.extend([if tabbed { content } else { line }, "\n"]);
        }
        document.root = Composer::compose(&document.text)
            .and_then(|mut root| settle(&mut root, source.lossy).map(|()| root))
            .map_err(|problem| document.report(problem))?;
        // These hold anchors for use elsewhere.
        if let Shape::Map(pairs) = &mut document.root.shape {
            pairs.retain(|(key, _)| !key.text().is_some_and(|key| key.starts_with("x-")));
        }
        Ok(document)
    }

    fn value(&self, key: &str) -> Option<&Shape> {
        let Shape::Map(pairs) = &self.root.shape else { return None };
        pairs.iter().find(|pair| pair.0.text() == Some(key)).map(|pair| &pair.1.shape)
    }

    pub(crate) fn has_key(&self, key: &str) -> bool {
        self.value(key).is_some()
    }

    pub(crate) fn has_map(&self, key: &str) -> bool {
        matches!(self.value(key), Some(Shape::Map(_)))
    }

    pub(crate) fn read<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(&self.root).map_err(|problem| self.report(problem))
    }

    fn report(&self, problem: Problem) -> Error {
        match pasted_slip(&self.text, problem.line).unwrap_or(problem) {
            Problem { line: Some(line), why } => {
                bad_input(format_args!("{}, line {line}: {why}", self.name))
            }
            Problem { why, .. } => bad_input(format_args!("{}: {why}", self.name)),
        }
    }

    /// An error at the end of `path`, a list of keys and positions, or as far along it as there is.
    pub(crate) fn error(&self, path: &[&str], why: impl fmt::Display) -> Error {
        let (mut item, mut line) = (&self.root, None);
        for step in path {
            let found = match &item.shape {
                Shape::Map(pairs) => pairs
                    .iter()
                    .find(|pair| pair.0.text() == Some(step))
                    .map(|pair| (&pair.1, pair.0.line)),
                Shape::List(items) => step
                    .parse()
                    .ok()
                    .and_then(|at: usize| items.get(at))
                    .map(|item| (item, item.line)),
                _ => None,
            };
            let Some(found) = found else { break };
            (item, line) = (found.0, Some(found.1));
        }
        self.report(Problem { line, why: why.to_string() })
    }
}

pub(crate) fn write(value: &impl Serialize) -> String {
    serde_yaml::to_string(value).expect("the lab's own types are plain YAML")
}
