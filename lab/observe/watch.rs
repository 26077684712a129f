//! Following a tap or the simulator until a limit, a signal or the end of the lab.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use paxlab_nic::internal::during;
use paxlab_wire::internal::Time;
use signal_hook::flag;

use super::tap::Tap;
use crate::backend::Backend;
use crate::backend::frame::Frame;
use crate::base::error::{Exit, Result, bad_input};
use crate::base::input::scalar::Span;
use crate::base::show::counted;
use crate::real::sys::process::stop_signals;
use crate::record::run::is_live;
use crate::sim::Sim;

const LOOK_AROUND_EVERY: Duration = Duration::from_millis(50);
/// How long, in virtual time, a count is waited for.
const PATIENCE: Duration = Duration::from_secs(600);

/// When to stop by itself.
#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Limits {
    /// Stop after this many frames
    #[arg(long, short, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop after this long
    #[arg(long, value_name = "DURATION")]
    duration: Option<Span>,
}

/// Where frames go.
pub(crate) trait Sink {
    /// Returns whether the frame was wanted, and so counts.
    fn take(&mut self, frame: &Frame) -> Result<bool>;
    fn flush(&mut self) -> Result;
    fn uses_stdout(&self) -> bool;
}

#[derive(Default, serde::Serialize)]
pub(crate) struct Totals {
    pub(crate) frames: u64,
    pub(crate) dropped: u64,
}

/// Tells a person something, apart from the output.
pub(crate) fn note(text: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}

pub(crate) fn warn_of_drops(dropped: u64) {
    if dropped > 0 {
        note(format_args!(
            "paxlab: missed at least {} that came too fast to copy; the lab itself lost none by this",
            counted(dropped, "frame")
        ));
    }
}

/// Without this, a quiet lab would keep `paxlab trace | head -1` waiting for one more frame.
fn stdout_is_closed() -> bool {
    poll(&mut [PollFd::new(io::stdout().as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
}

fn catch_signals() -> io::Result<Arc<AtomicBool>> {
    let caught = Arc::default();
    for signal in stop_signals() {
        // A second one ends the process, which may be stuck on a pipe that nobody reads.
        flag::register_conditional_default(signal, Arc::clone(&caught))?;
        flag::register(signal, Arc::clone(&caught))?;
    }
    Ok(caught)
}

impl Limits {
    /// A scenario waits for its steps before it stops the lab.
    pub(crate) fn validate_step(&self) -> Result {
        match (self.count, self.duration) {
            (None, None) => Err(bad_input("this step would never end; add --duration or --count")),
            _ => Ok(()),
        }
    }

    /// Starts to gather the simulated frames that `wants` picks. The result runs on until the
    /// limit, if there is one, and gives them.
    pub(crate) fn gather(
        self,
        sim: &mut Sim,
        wants: impl Fn(&Frame) -> bool + 'static,
    ) -> impl FnOnce(&mut Sim) -> Result<Vec<Frame>> + 'static {
        let end = self.duration.map(|span| sim.now() + span.0);
        let mut room = self.count.unwrap_or(u64::MAX);
        let frames = sim.collect(move |frame| {
            let is_in_time = end.is_none_or(|end| frame.at <= end.since(Time(0)));
            let is_taken = room > 0 && is_in_time && frame.has_crossed() && wants(frame);
            room -= u64::from(is_taken);
            is_taken
        });
        move |sim| {
            let lacks = || self.count.is_some_and(|count| (frames.borrow().len() as u64) < count);
            let until = end.unwrap_or(sim.now() + PATIENCE);
            while (lacks() || (self.count.is_none() && end.is_some())) && sim.step(until) {}
            sim.unhalted()?;
            if lacks() && end.is_none() {
                let came = counted(frames.borrow().len() as u64, "such frame");
                return Err(Exit::Violation.because(format_args!("{came} came in 10 minutes")));
            }
            Ok(frames.take())
        }
    }

    /// Feeds `sink` from the lab whose run is in `folder`.
    pub(crate) fn watch(
        &self,
        tap: &mut Tap,
        folder: &Path,
        sink: &mut dyn Sink,
    ) -> Result<Totals> {
        let caught = catch_signals().map_err(during("watch for signals"))?;
        sink.flush()?;
        note(format_args!("listening on {}; Ctrl-C stops", counted(tap.links() as u64, "link")));
        let (started, mut totals) = (Instant::now(), Totals::default());
        let mut looked = started;
        loop {
            let mut last = caught.load(Relaxed)
                || self.duration.is_some_and(|span| started.elapsed() >= span.0);
            if looked.elapsed() >= LOOK_AROUND_EVERY {
                looked = Instant::now();
                last |= !is_live(folder) || (sink.uses_stdout() && stdout_is_closed());
            }
            for frame in if last { tap.rest()? } else { tap.read()? } {
                totals.frames += u64::from(sink.take(&frame)?);
                if Some(totals.frames) == self.count {
                    last = true;
                    break;
                }
            }
            sink.flush()?;
            if last {
                totals.dropped = tap.take_dropped();
                warn_of_drops(totals.dropped);
                return Ok(totals);
            }
        }
    }
}
