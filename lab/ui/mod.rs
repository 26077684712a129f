//! One page that shows a lab and acts on it, real or simulated.

mod http;
mod live;
mod playback;
mod player;
mod view;

use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use crate::base::error::{Result, bad_input};
use crate::ops::Op;
use crate::ops::submit::Values;
use crate::scenario::step::{Action, Reading, Step, drop_action};
use crate::topology::Topology;
pub(crate) use http::Server;
pub(crate) use live::follow;
pub(crate) use player::simulate;

/// What the page can ask for.
#[derive(Deserialize)]
#[serde(tag = "ask", rename_all = "snake_case")]
enum Ask {
    View {
        /// Whether to show the messages that go on all the time, such as heartbeats.
        chatter: bool,
    },
    Command {
        words: Vec<String>,
        chatter: bool,
    },
    Move {
        to: playback::Move,
        chatter: bool,
    },
    Save,
}

/// Answers the page.
trait Shown: Send {
    fn answer(&mut self, ask: Ask) -> Result<Value>;
}

/// A command from the page, which must name no program and no file.
fn command(words: &[String], topology: &Topology, reading: Reading) -> Result<Step> {
    if words.first().is_some_and(|word| word == "drop") {
        let action = drop_action(words, reading.simulated)?;
        return Ok(Step { entry: Default::default(), action });
    }
    let op = match (reading.parser)(words, topology, Path::new("/")) {
        Ok(Ok(Action::Op { op, .. })) => Some(op),
        Ok(Ok(_)) => None,
        Ok(Err(error)) | Err(error) => return Err(error),
    };
    let is_allowed = |op: &Op| match op {
        Op::Submit(submit) => matches!(submit.values, Values::One(_)),
        op => matches!(op, Op::Kv(_) | Op::Load(_) | Op::Fault(_) | Op::Registers(_)),
    };
    let op = op.filter(is_allowed).ok_or_else(|| {
        bad_input("the page may submit, load, inject faults and read registers, and nothing else")
    })?;
    op.validate(topology).map(|()| Step::of(op))
}
