//! What each built-in application should answer, written apart from the learners' code.

use std::borrow::Cow;
use std::collections::HashMap;

use serde_json::Value;

use crate::topology::App;

pub(super) struct Model {
    app: App,
    store: HashMap<String, String>,
}

/// A request to the store: the operation, its key, and any further arguments.
pub(crate) fn kv_words(request: &[u8]) -> Option<Vec<Cow<'_, str>>> {
    let words: Vec<Cow<'_, str>> = serde_json::from_slice(request).ok()?;
    matches!((words.first()?.as_ref(), words.len()), ("get", 2) | ("put", 3) | ("cas", 4))
        .then_some(words)
}

impl Model {
    pub(super) fn new(app: App) -> Model {
        Model { app, store: HashMap::new() }
    }

    /// Runs a request, and returns the one right response.
    pub(super) fn run<'a>(&mut self, request: &'a [u8]) -> Cow<'a, [u8]> {
        if self.app == App::Echo {
            return request.into();
        }
        let Some(words) = kv_words(request) else { return Cow::Borrowed(&[]) };
        let held = self.store.get(words[1].as_ref()).map(String::as_str);
        let writes = match words[0].as_ref() {
            "get" => return held.map_or(Value::Null, Value::from).to_string().into_bytes().into(),
            "cas" => held == Some(&words[2]),
            _ => true,
        };
        if writes {
            self.store.insert(words[1].to_string(), words[words.len() - 1].to_string());
        }
        Cow::Borrowed(if writes { b"true" } else { b"false" })
    }
}
