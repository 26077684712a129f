//! What each built-in application should answer, written apart from the learners' code.

use std::borrow::Cow;
use std::collections::HashMap;

use paxlab_hosts::StateMachine;

use crate::record::records::Records;
use crate::topology::App;

pub(super) enum Model {
    Echo,
    Kv(HashMap<String, String>),
    /// One more copy of someone's own machine. If that is deterministic, it answers as all did.
    Own(Box<dyn StateMachine>),
}

/// The strings of a JSON array with no spaces or escapes, as nearly all requests are. A check that
/// runs behind a lab would spend a third of its time in a full parser.
fn plain_words(request: &str) -> Option<Vec<Cow<'_, str>>> {
    let inner = request.strip_prefix("[\"")?.strip_suffix("\"]")?;
    if inner.bytes().fold(false, |odd, byte| odd | (byte == b'\\') | (byte < b' ')) {
        return None;
    }
    let (mut parts, mut words) = (inner.split('"'), Vec::with_capacity(4));
    loop {
        words.push(parts.next()?.into());
        match parts.next() {
            None => return Some(words),
            Some(",") => {}
            Some(_) => return None,
        }
    }
}

/// A request to the store: the operation, its key, and any further arguments.
pub(crate) fn kv_words(request: &[u8]) -> Option<Vec<Cow<'_, str>>> {
    let request = str::from_utf8(request).ok()?;
    let words = plain_words(request).or_else(|| serde_json::from_str(request).ok())?;
    matches!((words.first()?.as_ref(), words.len()), ("get", 2) | ("put", 3) | ("cas", 4))
        .then_some(words)
}

impl Model {
    pub(super) fn of(records: &Records) -> Option<Model> {
        Some(match (&records.machine, records.app?) {
            (Some(make), _) => Model::Own(make()),
            (None, App::Echo) => Model::Echo,
            (None, App::Kv) => Model::Kv(HashMap::new()),
        })
    }

    pub(super) fn save(&self) -> Option<Vec<u8>> {
        match self {
            Model::Echo => Some(Vec::new()),
            Model::Kv(store) => postcard::to_stdvec(store).ok(),
            Model::Own(machine) => machine.save(),
        }
    }

    pub(super) fn restored(mut self, saved: &[u8]) -> Option<Model> {
        match &mut self {
            Model::Echo => {}
            Model::Kv(store) => *store = postcard::from_bytes(saved).ok()?,
            Model::Own(machine) => machine.restore(saved).ok()?,
        }
        Some(self)
    }

    /// Runs a request, and returns the one right response.
    pub(super) fn run<'a>(&mut self, request: &'a [u8]) -> Cow<'a, [u8]> {
        let store = match self {
            Model::Echo => return request.into(),
            Model::Own(machine) => {
                let mut response = Vec::new();
                machine.apply(request, &mut response);
                return response.into();
            }
            Model::Kv(store) => store,
        };
        let Some(words) = kv_words(request) else { return Cow::Borrowed(&[]) };
        let (key, new) = (words[1].as_ref(), words[words.len() - 1].as_ref());
        match (words[0].as_ref(), store.get_mut(key)) {
            ("get", held) => return serde_json::to_vec(&held).unwrap_or_default().into(),
            ("put", None) => _ = store.insert(key.into(), new.into()),
            ("put", Some(held)) => new.clone_into(held),
            (_, Some(held)) if *held == words[2] => new.clone_into(held),
            _ => return Cow::Borrowed(b"false"),
        }
        Cow::Borrowed(b"true")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_cut_reads_a_request_as_the_parser_does() {
        let (mut rng, mut plain) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..100_000 {
            let pieces = ["\",\"", "\"", ",", "\\", "n", "é", "\n", " ", "[", "]"];
            let inner = String::from_iter((0..rng.usize(..6)).filter_map(|_| rng.choice(pieces)));
            let request = format!("[\"{inner}\"]");
            if let Some(words) = plain_words(&request) {
                assert_eq!(serde_json::from_str(&request).ok(), Some(words), "{request}");
                plain += 1;
            }
        }
        assert!(plain > 10_000);
    }
}
