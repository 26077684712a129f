//! State machines: the trait, and the two that are built in.

use std::collections::HashMap;

use serde_json::{Value, json};

/// A service that learners replicate.
///
/// It must be deterministic: the same requests in the same order give the same responses. A
/// learner that restarts builds a new one and replays its log into it.
pub trait StateMachine {
    /// Runs `request` and writes its response into `response`, which starts empty.
    ///
    /// A response must fit in one frame: the MTU less 69 bytes. A longer one is not sent.
    fn apply(&mut self, request: &[u8], response: &mut Vec<u8>);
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
        let words = match self {
            KvOp::Put(key, value) => json!(["put", key, value]),
            KvOp::Get(key) => json!(["get", key]),
            KvOp::Cas(key, old, new) => json!(["cas", key, old, new]),
        };
        words.to_string().into_bytes()
    }
}

/// A key-value store. Any request that is no [`KvOp`] changes nothing and gets an empty response.
#[derive(Debug, Default)]
struct Kv(HashMap<String, String>);

impl StateMachine for Kv {
    fn apply(&mut self, request: &[u8], response: &mut Vec<u8>) {
        let words: Vec<String> = serde_json::from_slice(request).unwrap_or_default();
        let result: Value = match &words[..] {
            [op, key, value] if op == "put" => {
                self.0.insert(key.clone(), value.clone());
                true.into()
            }
            [op, key] if op == "get" => self.0.get(key).cloned().into(),
            [op, key, old, new] if op == "cas" => {
                let held = self.0.get_mut(key).filter(|value| *value == old);
                held.map(|value| value.clone_from(new)).is_some().into()
            }
            _ => return,
        };
        response.extend(result.to_string().bytes());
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
        }
    }
}
