//! The page of a lab in namespaces. While nobody looks, it costs the lab next to nothing.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use nix::time::ClockId;
use serde_json::Value;

use super::view::{self, Costly, Meter, REST};
use super::{Ask, Server, Shown, command};
use crate::backend::Backend;
use crate::backend::frame::Frame;
use crate::base::error::{Result, bad_input};
use crate::observe::tap::{Tap, hops};
use crate::real::client::RealLab;
use crate::real::sys::process::run_when_idle;
use crate::scenario::stage::Performed;
use crate::scenario::step::{Reading, Step};

const LOOK_EVERY: Duration = Duration::from_millis(100);
const SAMPLE_EVERY: Duration = Duration::from_millis(200);
/// The least time between two checks, and between two of a busy lab.
const CHECK_EVERY: Duration = Duration::from_millis(300);
const BUSY_CHECK_EVERY: Duration = Duration::from_secs(15);
/// A page that has not asked for so long is closed or hidden.
const ATTENTION: Duration = Duration::from_secs(3);
/// About so many frames are copied for each look, and so many go to the page at once.
const COPIED: f64 = 250.0;
const SHOWN: usize = 48;
const BUSY_SHARE: f64 = 0.02;
const LISTED_STEPS: usize = 50;

#[derive(Default)]
struct Shared {
    asked: Option<Instant>,
    /// Whether only a small share of the frames can be copied.
    is_busy: bool,
    frames: Vec<Frame>,
    /// With the time of its check.
    verdict: Option<(Value, Instant)>,
    steps: Vec<(Step, Option<Performed>)>,
}

#[derive(Clone, Default)]
struct Board(Arc<Mutex<Shared>>);

impl Board {
    fn get(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_watched(&self) -> bool {
        self.get().asked.is_some_and(|at| at.elapsed() < ATTENTION)
    }
}

struct Live {
    lab: RealLab,
    reading: Reading,
    board: Board,
    meter: Meter,
    tables: Costly,
}

impl Live {
    fn view(&mut self, chatter: bool) -> Result<Value> {
        let (status, now) = (self.lab.status()?, self.lab.now());
        if self.meter.is_due(now, SAMPLE_EVERY) {
            self.meter.sample(now, &status);
        }
        let tables = self.tables.get(false, || view::tables(&mut self.lab, &status));
        let (topology, mut shared) = (self.lab.topology(), self.board.get());
        let mut view = view::common(topology, &status, &self.meter);
        shared.asked = Some(Instant::now());
        let frames = shared.frames.drain(..).filter(|it| view::is_shown(topology, it, chatter));
        view["messages"] =
            frames.take(SHOWN).filter_map(|it| view::message(topology, &it)).collect();
        let steps = &shared.steps[shared.steps.len().saturating_sub(LISTED_STEPS)..];
        view["steps"] =
            steps.iter().map(|(step, it)| view::step(step, true, it.as_ref())).collect();
        view["tables"] = tables;
        if let Some((verdict, at)) = &shared.verdict {
            view["verdict"] = verdict.clone();
            view["verdict"]["age_s"] = at.elapsed().as_secs().into();
        }
        Ok(view)
    }

    fn start(&self, step: Step) {
        let (mut lab, board) = (self.lab.another(), self.board.clone());
        let at = board.get().steps.len();
        board.get().steps.push((step.clone(), None));
        thread::spawn(move || {
            let performed =
                Performed::of(false, |out| step.op().map_or(Ok(()), |op| op.run(&mut lab, out)));
            board.get().steps[at].1 = Some(performed);
        });
    }
}

impl Shown for Live {
    fn answer(&mut self, ask: Ask) -> Result<Value> {
        match ask {
            Ask::View { chatter } => self.view(chatter),
            Ask::Command { words, chatter } => {
                self.start(command(&words, self.lab.topology(), self.reading)?);
                self.view(chatter)
            }
            Ask::Move { .. } | Ask::Save => Err(bad_input("only a simulated lab can do that")),
        }
    }
}

fn keep_checking(mut lab: RealLab, board: &Board) {
    run_when_idle();
    // Waiting for a busy machine is no cost.
    let worked = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default();
    let mut checked: Option<Instant> = None;
    loop {
        let (began, before) = (Instant::now(), worked());
        let is_spared =
            board.get().is_busy && checked.is_some_and(|at| at.elapsed() < BUSY_CHECK_EVERY);
        if board.is_watched() && !is_spared {
            let verdict = view::verdict(&mut lab);
            (board.get().verdict, checked) = (Some((verdict, began)), Some(began));
        }
        thread::sleep(CHECK_EVERY.max((worked() - before) * REST));
    }
}

/// Serves the page of `lab`, and calls `ready` once it does. The process must have a single thread.
pub(crate) fn follow(
    server: Server,
    lab: &RealLab,
    reading: Reading,
    ready: impl FnOnce() -> Result,
) -> Result {
    let (mut tap, board) = (Tap::open(lab, &hops(lab.topology(), &[])?)?, Board::default());
    let (meter, tables) = Default::default();
    let live = Live { lab: lab.another(), reading, board: board.clone(), meter, tables };
    let serving = thread::spawn(move || server.serve(live));
    let (checked, shared) = (lab.another(), board.clone());
    thread::spawn(move || keep_checking(checked, &shared));
    ready()?;
    let mut share: f64 = 1.0;
    while !serving.is_finished() {
        thread::sleep(LOOK_EVERY);
        // If the lab has ended, the page says so.
        let frames = tap.rest().unwrap_or_default();
        // With no frame to go by, it starts low and works its way up.
        let fitting = share.max(1e-3) * (COPIED / (frames.len() as f64 + 1.0)).min(30.0);
        let wanted = if board.is_watched() { fitting.min(1.0) } else { 0.0 };
        if wanted != share {
            tap.sample(wanted)?;
            share = wanted;
        }
        let Shared { frames: kept, is_busy, .. } = &mut *board.get();
        *is_busy = fitting < BUSY_SHARE;
        kept.extend(frames.into_iter().take(2 * COPIED as usize));
        kept.drain(..kept.len().saturating_sub(4 * COPIED as usize));
    }
    serving.join().expect("a panic ends the process")
}
