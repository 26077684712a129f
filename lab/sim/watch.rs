//! Looking into a simulation: its frames, and the gaps between its events.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use paxlab_wire::internal::Time;

use super::oracle::BadChoice;
use super::{Event as Pending, Sim};
use crate::backend::frame::{Frame, Lost};
use crate::base::error::{Exit, Result, bad_input};
use crate::record::events::{Event, Kind};

/// Frames in the order in which they arrived or were lost.
pub(crate) type Collected = Rc<RefCell<Vec<Frame>>>;

/// Is called before time moves on to the given moment, and may take as long as it likes.
type Pacer = Box<dyn FnMut(&mut Sim, Time)>;

struct Collector {
    frames: Weak<RefCell<Vec<Frame>>>,
    wants: Box<dyn FnMut(&Frame) -> bool>,
}

#[derive(Default)]
pub(super) struct Watchers {
    collectors: Vec<Collector>,
    pacer: Option<Pacer>,
    pub(super) halted: bool,
}

impl Watchers {
    pub(super) fn tell(&mut self, frame: &Frame) {
        self.collectors.retain_mut(|Collector { frames, wants }| {
            let Some(frames) = frames.upgrade() else { return false };
            frames.borrow_mut().extend(wants(frame).then(|| frame.clone()));
            true
        });
    }
}

impl Sim {
    /// Gathers the frames that `wants` picks, for as long as the result is kept.
    pub(crate) fn collect(&mut self, wants: impl FnMut(&Frame) -> bool + 'static) -> Collected {
        let frames = Collected::default();
        let collector = Collector { frames: Rc::downgrade(&frames), wants: Box::new(wants) };
        self.watchers.collectors.push(collector);
        frames
    }

    /// In the order of their arrival.
    pub(crate) fn under_way(&self) -> impl Iterator<Item = &Frame> {
        self.queue.in_order().filter_map(|pending| match pending {
            Pending::Frame(frame, _) => Some(frame),
            _ => None,
        })
    }

    /// Loses a frame that is under way. Returns what it did, for people.
    pub(crate) fn drop_frame(&mut self, number: u64) -> Result<String> {
        let is_it = |pending: &Pending| matches!(pending, Pending::Frame(frame, _) if frame.number == number);
        let Some(Pending::Frame(frame, _)) = self.queue.remove(is_it).pop() else {
            return Err(bad_input(format_args!(
                "message {number} is not under way; the numbers hold for one seed, one list of steps and one release"
            )));
        };
        let [from, to] = frame.hop.map(|end| self.topology.name_of(end));
        let done = format!("dropped message {number}, from {from} to {to}");
        self.faults.lose(frame.hop);
        self.events.push(Event::new(self.now, Kind::Fault, &done));
        self.watchers.tell(&Frame { lost: Some(Lost::Dropped), ..frame });
        Ok(done)
    }

    pub(crate) fn events(&self) -> &[Event] {
        &self.events
    }

    pub(crate) fn bad_choice(&self) -> Option<&BadChoice> {
        self.oracle.violation.as_ref()
    }

    pub(crate) fn set_pacer(&mut self, pacer: impl FnMut(&mut Sim, Time) + 'static) {
        self.watchers.pacer = Some(Box::new(pacer));
    }

    /// Lets the pacer hold the simulation before it moves on to `next`.
    pub(crate) fn pace(&mut self, next: Time) {
        if let Some(mut pacer) = self.watchers.pacer.take() {
            pacer(self, next);
            self.watchers.pacer = (!self.watchers.halted).then_some(pacer);
        }
    }

    pub(super) fn pace_before(&mut self, until: Time) {
        if self.watchers.pacer.is_some() {
            let next = self.queue.next_time().map_or(until, |at| until.min(at));
            self.pace(next);
        }
    }

    /// For a pacer: moves the clock to a moment before the next event.
    pub(crate) fn idle_until(&mut self, moment: Time) {
        self.now = self.now.max(moment);
    }

    /// No more events run, so whatever waits for one times out at once.
    pub(crate) fn halt(&mut self) {
        self.watchers.halted = true;
    }

    pub(crate) fn unhalted(&self) -> Result {
        if self.watchers.halted { Err(Exit::Interrupted.because("halted")) } else { Ok(()) }
    }
}
