//! Running a scenario so that it can stop between any two events, also in the middle of a step.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use paxlab_wire::internal::Time;
use serde::Deserialize;
use serde_json::{Value, json};

use super::view::{self, Costly, Meter, is_shown, millis};
use crate::backend::Backend;
use crate::backend::frame::Frame;
use crate::base::error::Result;
use crate::scenario::Scenario;
use crate::scenario::stage::{Performed, Simulated, Stage};
use crate::scenario::step::{Action, Step};
use crate::sim::Sim;
use crate::sim::watch::Collected;

const SAMPLE_EVERY: Duration = Duration::from_millis(50);
/// How long a step forward looks for a message, and the end for steps in the background.
const LOOK_AHEAD: Duration = Duration::from_secs(2);
const LONGEST_JOIN: Duration = Duration::from_secs(60);
/// The most that one move goes forward in time.
const LONGEST_LEAP: Duration = Duration::from_secs(600);
const REMEMBERED: usize = 4096;
const SHOWN: usize = 120;

/// Where the page wants to be.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Move {
    Stay,
    /// To the next or last arrival of a message, or end of a step.
    Forward,
    Back,
    /// To just after so many steps.
    Steps(usize),
    End,
    TimeMs(f64),
    /// On by `elapsed_ms`, but so slowly that a message takes `hop_ms` for its link.
    Play {
        elapsed_ms: f64,
        hop_ms: f64,
    },
}

#[derive(Clone, Copy)]
pub(super) enum Goal {
    /// Ticks count the places where it could stop.
    Tick(u64),
    Steps(usize),
    Time(Time),
    /// The next two give up at their time.
    Landmark {
        after: u64,
        by: Time,
    },
    Message {
        by: Time,
    },
    End,
}

/// The flag says whether chatter counts as messages.
pub(super) enum Order {
    Move(Move, bool),
    Reach(Goal, bool),
    Steps,
}

pub(super) enum Answer {
    View(Value),
    /// It takes a new run to get there.
    Past(Goal),
    /// A scenario's worth, which leads to this very moment.
    Steps(Vec<Step>),
}

/// The end of a step, or a frame that arrived or was lost.
struct Landmark {
    tick: u64,
    at: Time,
    frame: Option<Frame>,
}

struct Playback {
    steps: Vec<Step>,
    orders: Receiver<Order>,
    answers: Sender<Result<Answer>>,
    goal: Option<Goal>,
    chatter: bool,
    is_playing: bool,
    tick: u64,
    /// How many steps are behind it, and whether the next has been set going.
    done: usize,
    has_begun: bool,
    /// Since when it has only waited.
    since: Time,
    background: Vec<(usize, Simulated)>,
    performed: BTreeMap<usize, Performed>,
    settled: Collected,
    landmarks: VecDeque<Landmark>,
    meter: Meter,
    tables: Costly,
    verdict: Costly,
}

fn span(ms: f64) -> Duration {
    Duration::try_from_secs_f64(ms / 1e3).unwrap_or_default()
}

fn finish(sim: &mut Sim, running: Result<Simulated>) -> Performed {
    let finished = running.and_then(|running| sim.finish(running));
    finished.unwrap_or_else(|error| Performed::of(false, |_| Err(error)))
}

impl Playback {
    /// The newest first.
    fn shown_landmarks<'a>(&'a self, sim: &'a Sim) -> impl Iterator<Item = &'a Landmark> {
        let counts = |frame: &Frame| is_shown(sim.topology(), frame, self.chatter);
        self.landmarks.iter().rev().filter(move |it| it.frame.as_ref().is_none_or(counts))
    }

    fn shown_frames<'a>(&'a self, sim: &'a Sim) -> impl Iterator<Item = &'a Frame> {
        sim.under_way().filter(|frame| is_shown(sim.topology(), frame, self.chatter))
    }

    /// Takes stock of what the last event did.
    fn notice(&mut self, sim: &mut Sim) {
        self.tick += 1;
        let (tick, at) = (self.tick, sim.now());
        let settled = self.settled.take().into_iter();
        self.landmarks.extend(settled.map(|frame| Landmark { tick, at, frame: Some(frame) }));
        self.landmarks.drain(..self.landmarks.len().saturating_sub(REMEMBERED));
        // These have their answers, so finishing them takes no time.
        for (at, running) in self.background.extract_if(.., |(_, it)| it.task.has_ended()) {
            self.performed.insert(at, finish(sim, Ok(running)));
        }
        if self.meter.is_due(at, SAMPLE_EVERY) {
            sim.status().iter().for_each(|status| self.meter.sample(at, status));
        }
    }

    /// Whether to stop before time moves on to `next`.
    fn reaches(&self, goal: Goal, sim: &mut Sim, next: Time) -> bool {
        let (is_there, by) = match goal {
            Goal::Tick(tick) => (self.tick >= tick, Time::NEVER),
            Goal::Steps(steps) => (self.done >= steps, Time::NEVER),
            Goal::Time(by) => (false, by),
            Goal::Landmark { after, by } => {
                let newest = self.landmarks.back().filter(|it| it.tick == self.tick);
                let shown = newest.and_then(|_| self.shown_landmarks(sim).next());
                (shown.is_some_and(|it| it.tick > after), by)
            }
            Goal::Message { by } => (self.shown_frames(sim).next().is_some(), by),
            Goal::End if self.done < self.steps.len() => return false,
            Goal::End => (self.background.is_empty(), self.since + LONGEST_JOIN),
        };
        if !is_there && next > by {
            sim.idle_until(by);
        }
        is_there || next > by
    }

    /// The goal of a move, which is an error if it lies in the past.
    fn aim(&self, to: &Move, sim: &Sim) -> std::result::Result<Goal, Goal> {
        let now = sim.now();
        Ok(match *to {
            Move::Stay => Goal::Tick(self.tick),
            Move::Forward => Goal::Landmark { after: self.tick, by: now + LOOK_AHEAD },
            Move::Back => {
                let mut past =
                    self.shown_landmarks(sim).filter(|it| it.tick < self.tick || it.at < now);
                // Beyond the oldest that it remembers, a run to there will remember more.
                let oldest = self.landmarks.front().filter(|_| self.landmarks.len() == REMEMBERED);
                return Err(Goal::Tick(past.next().or(oldest).map_or(0, |it| it.tick)));
            }
            Move::Steps(steps) if steps.min(self.steps.len()) > self.done => {
                Goal::Steps(steps.min(self.steps.len()))
            }
            Move::Steps(steps) => return Err(Goal::Steps(steps.min(self.done))),
            Move::End => Goal::End,
            Move::TimeMs(ms) => match Time(0) + span(ms).min(now.since(Time(0)) + LONGEST_LEAP) {
                time if time < now => return Err(Goal::Time(time)),
                time => Goal::Time(time),
            },
            Move::Play { elapsed_ms, hop_ms } => {
                let elapsed = span(elapsed_ms).min(Duration::from_millis(250));
                let quickest = self.shown_frames(sim).map(|frame| frame.at - frame.sent).min();
                match quickest.map(|flight| span(millis(flight) * millis(elapsed) / hop_ms)) {
                    _ if hop_ms <= 0.0 => Goal::Time(now + elapsed),
                    Some(slowed) => Goal::Time(now + slowed.min(elapsed)),
                    None => Goal::Message { by: now + elapsed },
                }
            }
        })
    }

    fn so_far(&self, now: Time) -> Vec<Step> {
        let mut steps = self.steps[..self.done].to_vec();
        let running = self.steps.get(self.done).filter(|_| self.has_begun);
        steps.extend(running.cloned().map(Step::in_background));
        steps.extend((now > self.since).then(|| Step::sleep(now.since(self.since))));
        steps
    }

    fn view(&mut self, sim: &mut Sim) -> Result<Value> {
        let (status, is_urgent) = (sim.status()?, !self.is_playing);
        let mut view = view::common(sim.topology(), &status, &self.meter);
        view["tables"] = self.tables.get(is_urgent, || view::tables(sim, &status));
        view["verdict"] = self.verdict.get(is_urgent, || view::verdict(sim));
        let (now, message) = (sim.now().since(Time(0)), |it| view::message(sim.topology(), it));
        let settled = || self.shown_landmarks(sim).filter_map(|it| it.frame.as_ref());
        // A frame is known to be lost before it would have arrived.
        let doomed = settled().take(SHOWN).filter(|frame| frame.at > now);
        view["messages"] =
            self.shown_frames(sim).take(SHOWN).chain(doomed).filter_map(message).collect();
        let steps = self.steps.iter().enumerate().map(|(at, step)| {
            let has_begun =
                at < self.done || (at == self.done && (self.has_begun || sim.now() > self.since));
            view::step(step, has_begun, self.performed.get(&at))
        });
        view["steps"] = steps.collect();
        let last = settled().find(|frame| frame.at <= now).and_then(message);
        view["clock"] = json!({"now_ms": millis(now), "done": self.done, "last": last});
        Ok(view)
    }

    /// Holds the simulation for as long as it is where the page wants it.
    fn pace(&mut self, sim: &mut Sim, next: Time) {
        self.notice(sim);
        loop {
            let answer = match self.goal.take() {
                Some(goal) if self.reaches(goal, sim, next) => self.view(sim).map(Answer::View),
                Some(goal) => return self.goal = Some(goal),
                None => match self.orders.recv() {
                    Err(_) => return sim.halt(),
                    Ok(Order::Steps) => Ok(Answer::Steps(self.so_far(sim.now()))),
                    Ok(Order::Reach(goal, chatter)) => {
                        (self.goal, self.chatter) = (Some(goal), chatter);
                        continue;
                    }
                    Ok(Order::Move(to, chatter)) => {
                        (self.chatter, self.is_playing) =
                            (chatter, matches!(to, Move::Play { .. }));
                        match self.aim(&to, sim) {
                            Ok(goal) => {
                                self.goal = Some(goal);
                                continue;
                            }
                            Err(goal) => Ok(Answer::Past(goal)),
                        }
                    }
                },
            };
            let _ = self.answers.send(answer);
        }
    }

    fn end_step(&mut self, now: Time, performed: Option<Performed>) {
        self.performed.extend(performed.map(|it| (self.done, it)));
        (self.done, self.has_begun, self.since) = (self.done + 1, false, now);
        self.landmarks.push_back(Landmark { tick: self.tick + 1, at: now, frame: None });
    }
}

fn perform(
    sim: &mut Sim,
    playback: &RefCell<Playback>,
    script: &Scenario,
    at: usize,
) -> Option<Performed> {
    let (step, silent) = (&script.steps[at], Some(Performed { exit: 0, printed: String::new() }));
    if let Action::Sleep(span) = step.action {
        Backend::sleep(sim, span);
        return silent;
    }
    match sim.begin(at + 1, step, &script.folder) {
        // Nothing tells when such a watcher has ended, and the page has no use for it.
        Ok(_) if step.is_background() && step.op().is_none() => silent,
        Ok(running) if step.is_background() => {
            playback.borrow_mut().background.push((at, running));
            None
        }
        running => {
            if step.overlaps() {
                let playback = &mut playback.borrow_mut();
                (playback.has_begun, playback.since) = (true, sim.now());
            }
            Some(finish(sim, running))
        }
    }
}

/// Performs the steps as `run --sim` does and then idles, each time as far as it is told to.
pub(super) fn play(script: &Scenario, orders: Receiver<Order>, answers: Sender<Result<Answer>>) {
    let sim = &mut match Sim::new(&script.topology, &script.application, script.seed) {
        Ok(sim) => sim,
        Err(error) => return drop(answers.send(Err(error))),
    };
    let playback = Rc::new(RefCell::new(Playback {
        steps: script.steps.clone(),
        orders,
        answers,
        goal: None,
        chatter: false,
        is_playing: false,
        tick: 0,
        done: 0,
        has_begun: false,
        since: sim.now(),
        background: Vec::new(),
        performed: BTreeMap::new(),
        settled: sim.collect(|_| true),
        landmarks: VecDeque::new(),
        meter: Meter::default(),
        tables: Costly::default(),
        verdict: Costly::default(),
    }));
    let paced = playback.clone();
    sim.set_pacer(move |sim, next| paced.borrow_mut().pace(sim, next));
    for at in 0.. {
        sim.pace(sim.now());
        if sim.unhalted().is_err() {
            return;
        } else if at < script.steps.len() {
            let performed = perform(sim, &playback, script, at);
            playback.borrow_mut().end_step(sim.now(), performed);
        } else {
            Backend::sleep(sim, LONGEST_JOIN);
        }
    }
}
