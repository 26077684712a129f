//! State machines: the trait, and the two that are built in.

use std::borrow::Cow;
use std::collections::HashMap;
use std::error::Error;

use serde::{Deserialize, Serialize};

/// A service that learners replicate.
///
/// It must be deterministic: the same requests in the same order give the same responses. A
/// learner that restarts builds a new one, restores its snapshot if it has one, and replays the
/// rest of its log.
pub trait StateMachine {
    /// Runs `request` and writes its response into `response`, which starts empty.
    ///
    /// A response must fit in one frame: the MTU less 69 bytes. A longer one is not sent.
    fn apply(&mut self, request: &[u8], response: &mut Vec<u8>);

    /// The whole state, for a snapshot. Without one, the log is kept and replayed whole.
    ///
    /// Equal states must give equal bytes, since the check compares them: sort a `HashMap` first.
    fn save(&self) -> Option<Vec<u8>> {
        None
    }

    /// Replaces the whole state with one that [`StateMachine::save`] gave, here or on a peer.
    fn restore(&mut self, _saved: &[u8]) -> Result<(), Box<dyn Error>> {
        Err("the state machine has no `restore`".into())
    }
}

/// The state machine that a config's `app` names.
pub fn built_in(app: &str) -> Box<dyn StateMachine> {
    if app == "kv" { Box::new(Kv::default()) } else { Box::new(Echo) }
}

/// Answers each request with itself.
#[derive(Debug)]
pub struct Echo;

impl StateMachine for Echo {
    fn apply(&mut self, request: &[u8], response: &mut Vec<u8>) {
        response.extend_from_slice(request);
    }

    fn save(&self) -> Option<Vec<u8>> {
        Some(Vec::new())
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), Box<dyn Error>> {
        if saved.is_empty() { Ok(()) } else { Err("it is not echo's".into()) }
    }
}

/// An operation on the store. As a request it is a JSON array, so that logs stay readable.
#[derive(Clone, Copy, Debug)]
pub enum KvOp<'a> {
    /// Sets a key; answers `true`.
    Put(&'a str, &'a str),
    /// Answers a key's value, or `null`.
    Get(&'a str),
    /// Sets a key to the second value if it holds the first; answers whether it did.
    Cas(&'a str, &'a str, &'a str),
}

impl KvOp<'_> {
    /// The request.
    pub fn encode(self) -> Vec<u8> {
        let words: &[&str] = match self {
            KvOp::Put(key, value) => &["put", key, value],
            KvOp::Get(key) => &["get", key],
            KvOp::Cas(key, old, new) => &["cas", key, old, new],
        };
        let mut request = Vec::with_capacity(words.iter().map(|word| word.len() + 4).sum());
        write_json(&mut request, words);
        request
    }
}

fn write_json(bytes: &mut Vec<u8>, value: &(impl Serialize + ?Sized)) {
    serde_json::to_writer(bytes, value).expect("strings and booleans are JSON");
}

/// A string of a request. It is copied only if it has escapes.
#[derive(Deserialize)]
struct Word<'a>(#[serde(borrow)] Cow<'a, str>);

/// A key-value store. Any request that is no [`KvOp`] changes nothing and gets an empty response.
#[derive(Debug, Default)]
struct Kv(HashMap<String, String>);

impl StateMachine for Kv {
    fn apply(&mut self, request: &[u8], response: &mut Vec<u8>) {
        let words = str::from_utf8(request).ok().and_then(|text| serde_json::from_str(text).ok());
        let words: Vec<Word<'_>> = words.unwrap_or_default();
        let [Word(op), Word(key), rest @ ..] = &words[..] else { return };
        let mut held = self.0.get_mut(&**key);
        match (&**op, rest, &mut held) {
            ("get", [], held) => return write_json(response, held),
            ("put", [Word(new)], None) => _ = self.0.insert(key.to_string(), new.to_string()),
            ("put", [Word(new)], Some(held)) => (**new).clone_into(held),
            ("cas", [Word(old), Word(new)], Some(held)) if *held == old => (**new).clone_into(held),
            ("cas", [_, _], _) => return write_json(response, &false),
            _ => return,
        }
        write_json(response, &true);
    }

    fn save(&self) -> Option<Vec<u8>> {
        let mut pairs = Vec::from_iter(&self.0);
        pairs.sort_unstable();
        postcard::to_stdvec(&pairs).ok()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), Box<dyn Error>> {
        self.0 = HashMap::from_iter(postcard::from_bytes::<Vec<(String, String)>>(saved)?);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_store_puts_gets_and_swaps() {
        let mut store = Kv::default();
        for (request, expected) in [
            (KvOp::Get("k").encode(), "null"),
            (KvOp::Cas("k", "", "x").encode(), "false"),
            (KvOp::Put("k", "a").encode(), "true"),
            (KvOp::Cas("k", "b", "c").encode(), "false"),
            (KvOp::Cas("k", "a", "c").encode(), "true"),
            (b"not an operation".to_vec(), ""),
            (KvOp::Get("k").encode(), "\"c\""),
        ] {
            let mut response = Vec::new();
            store.apply(&request, &mut response);
            assert_eq!(response, expected.as_bytes());
            let saved = std::mem::take(&mut store).save().unwrap();
            store.restore(&saved).unwrap();
        }
    }
}
