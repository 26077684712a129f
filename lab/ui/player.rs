//! The page of a simulated lab. All that was done is a scenario, so going back is running it again.

use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use serde_json::{Value, json};

use super::playback::{Answer, Goal, Move, Order, play};
use super::{Ask, Server, Shown, command};
use crate::base::error::{Exit, Result, bad_input};
use crate::ops::Op;
use crate::scenario::Scenario;
use crate::scenario::runner::rehearse;
use crate::scenario::step::{Reading, Step};

/// A thread that plays a scenario, until this is dropped.
struct Playing(Sender<Order>, Receiver<Result<Answer>>);

impl Playing {
    fn start(script: &Scenario) -> Playing {
        let ((orders, ordered), (answers, answered)) = (mpsc::channel(), mpsc::channel());
        let script = script.clone();
        thread::spawn(move || play(&script, ordered, answers));
        Playing(orders, answered)
    }

    fn order(&self, order: Order) -> Result<Answer> {
        // If it has ended, its last answer says why.
        let _ = self.0.send(order);
        self.1.recv().unwrap_or_else(|_| Err(Exit::Machine.because("the simulation has ended")))
    }
}

struct Player {
    script: Scenario,
    reading: Reading,
    playing: Playing,
}

impl Player {
    fn show(&mut self, order: Order, chatter: bool) -> Result<Value> {
        match self.playing.order(order)? {
            Answer::View(view) => Ok(view),
            Answer::Past(goal) => self.replay(goal, chatter),
            Answer::Steps(_) => unreachable!("nobody asked for them"),
        }
    }

    fn replay(&mut self, goal: Goal, chatter: bool) -> Result<Value> {
        self.playing = Playing::start(&self.script);
        self.show(Order::Reach(goal, chatter), chatter)
    }

    fn so_far(&self) -> Result<Vec<Step>> {
        match self.playing.order(Order::Steps)? {
            Answer::Steps(steps) => Ok(steps),
            _ => unreachable!("it was asked for the steps"),
        }
    }
}

impl Shown for Player {
    fn answer(&mut self, ask: Ask) -> Result<Value> {
        match ask {
            Ask::View { chatter } => self.show(Order::Move(Move::Stay, chatter), chatter),
            Ask::Move { to, chatter } => self.show(Order::Move(to, chatter), chatter),
            Ask::Command { words, chatter } => {
                let step = command(&words, &self.script.topology, self.reading)?;
                let takes_time = matches!(step.op(), Some(Op::Submit(_) | Op::Kv(_) | Op::Load(_)));
                self.script.steps = self.so_far()?;
                self.script.steps.push(if takes_time { step.in_background() } else { step });
                self.replay(Goal::Steps(self.script.steps.len()), chatter)
            }
            Ask::Save => {
                let steps = self.so_far()?;
                if steps.is_empty() {
                    return Err(bad_input("nothing has happened yet, so there is nothing to save"));
                }
                let scenario = rehearse(Scenario { steps, ..self.script.clone() })?;
                let text =
                    format!("# Replay this with `paxlab run --sim`.\n{}", scenario.to_yaml());
                Ok(json!({"scenario": text}))
            }
        }
    }
}

/// Serves the page of `script`, and calls `ready` once it does.
pub(crate) fn simulate(
    server: Server,
    script: Scenario,
    reading: Reading,
    ready: impl FnOnce() -> Result,
) -> Result {
    let mut player = Player { playing: Playing::start(&script), script, reading };
    player.answer(Ask::View { chatter: false })?;
    ready()?;
    server.serve(player)
}
