//! Spreading a campaign's runs over threads and over machines.

use std::collections::BTreeMap;
use std::ops::Range;
use std::str::FromStr;
use std::sync::{Mutex, mpsc};
use std::thread;

use paxlab_nic::internal::during;

use crate::base::error::{Result, bad_input};

/// One of several shares of a campaign, from 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shard {
    index: u64,
    count: u64,
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Shard, &'static str> {
        let numbers = text.split_once('/').and_then(|(a, b)| a.parse().ok().zip(b.parse().ok()));
        let (index, count) = numbers.ok_or("expected I/N, as in 2/8")?;
        (1..=count).contains(&index).then_some(Shard { index, count }).ok_or("I counts from 1 to N")
    }
}

impl Shard {
    /// Which of so many runs are its own. An empty share would pass with nothing tested.
    pub(crate) fn of(self, runs: u64) -> Result<Range<u64>> {
        if self.count > runs {
            return Err(bad_input(format_args!(
                "--runs counts the seeds of all {} shards, so it must be at least that",
                self.count
            )));
        }
        let end =
            |index: u64| (u128::from(runs) * u128::from(index) / u128::from(self.count)) as u64;
        Ok(end(self.index - 1)..end(self.index))
    }
}

/// Does `work` for each number on `jobs` threads, and gives `take` the results in order, up to the
/// first for which `is_last` holds.
pub(crate) fn in_order<T: Send>(
    numbers: Range<u64>,
    jobs: usize,
    work: impl Fn(u64) -> T + Sync,
    is_last: impl Fn(&T) -> bool + Sync,
    mut take: impl FnMut(T) -> Result,
) -> Result {
    let (left, mut waiting, mut wanted) = (Mutex::new(numbers.clone()), BTreeMap::new(), numbers);
    let left = || left.lock().expect("a panic ends the process");
    // A real lab ends with the thread that started it, so one job runs on this one.
    let run = |give: &mut dyn FnMut(u64, T) -> bool| {
        for number in std::iter::from_fn(|| left().next()) {
            let result = work(number);
            if is_last(&result) {
                left().end = 0;
            }
            if !give(number, result) {
                return;
            }
        }
    };
    let (threads, mut taken) = (wanted.clone().take(jobs).count(), Ok(()));
    let mut sort = |number: u64, result: T| {
        waiting.insert(number, result);
        while let Some(result) = waiting.remove(&wanted.start) {
            wanted.start += 1;
            let ends = is_last(&result);
            taken = take(result);
            if ends || taken.is_err() {
                return false;
            }
        }
        true
    };
    if threads <= 1 {
        run(&mut sort);
        return taken;
    }
    thread::scope(|scope| {
        let (sender, results) = mpsc::channel();
        for sender in vec![sender; threads] {
            let job = move || run(&mut |number, result| sender.send((number, result)).is_ok());
            thread::Builder::new().spawn_scoped(scope, job).map_err(during("start a thread"))?;
        }
        results.into_iter().all(|(number, result)| sort(number, result));
        Result::Ok(())
    })?;
    taken
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn the_shards_hold_each_run_once() {
        for (runs, count) in [(10, 3), (7, 7), (1, 1), (u64::MAX, 5)] {
            let shares = (1..=count).map(|index| Shard { index, count }.of(runs).unwrap());
            let end = shares.fold(0, |start, share| {
                assert!(share.start == start && (share.end - start).abs_diff(runs / count) <= 1);
                share.end
            });
            assert_eq!(end, runs);
        }
    }

    #[test]
    fn a_later_failure_that_ends_first_is_not_the_one_reported() {
        let (met, mut taken) = (Barrier::new(2), Vec::new());
        let work = |number: u64| {
            if [3, 9].contains(&number) {
                met.wait();
            }
            number
        };
        let take = |number| {
            taken.push(number);
            Ok(())
        };
        in_order(1..u64::MAX, 2, work, |number| [3, 9].contains(number), take).unwrap();
        assert_eq!(taken, [1, 2, 3]);
    }
}
