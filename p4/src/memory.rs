//! Registers and counters, in words that may outlive the process.
//!
//! A packet's writes all happen or none do, whenever the process is killed: the old value of each
//! register cell goes to an undo log first, and the next process plays back what it finds there.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::bits;
use crate::program::Program;

/// The first word is the log's length. A record is a cell's limbs, its place and their number.
pub(crate) const LOG_WORDS: usize = 1 << 17;

/// An array of registers or counters.
#[derive(Debug)]
pub struct Array {
    /// With the names of the controls around it.
    pub name: String,
    /// The width of a cell.
    pub bits: usize,
    /// The number of cells.
    pub size: usize,
    pub(crate) at: usize,
}

impl Array {
    pub(crate) fn cell(&self, index: usize) -> Option<Range<usize>> {
        let limbs = bits::limbs(self.bits);
        (index < self.size).then(|| self.at + index * limbs..self.at + (index + 1) * limbs)
    }
}

impl Program {
    /// The words of a switch's [`Memory`].
    pub fn memory_words(&self) -> usize {
        LOG_WORDS + self.array_words
    }
}

/// [`Program::memory_words`] words, which are zero at first.
#[derive(Clone, Copy, Debug)]
pub struct Memory<'a>(pub &'a [AtomicU64]);

impl<'a> Memory<'a> {
    /// A cell's 64-bit words, the lowest first; none past the array's end.
    pub fn cell(self, array: &Array, index: usize) -> impl Iterator<Item = u64> + use<'a> {
        self.read(array.cell(index).unwrap_or_default())
    }

    pub(crate) fn read(self, words: Range<usize>) -> impl Iterator<Item = u64> + use<'a> {
        self.0[words].iter().map(|word| word.load(Acquire))
    }

    /// Writes past the log.
    pub(crate) fn write(self, words: Range<usize>, limbs: impl Iterator<Item = u64>) {
        self.0[words].iter().zip(limbs).for_each(|(word, limb)| word.store(limb, Release));
    }

    pub(crate) fn count(self, cell: Range<usize>, bytes: u64) {
        for (word, more) in self.0[cell].iter().zip([1, bytes]) {
            word.store(word.load(Acquire).wrapping_add(more), Release);
        }
    }

    /// Writes a cell so that it can be undone. Returns false if the log is full.
    pub(crate) fn write_logged(self, cell: Range<usize>, limbs: &[u64]) -> bool {
        let start = 1 + self.0[0].load(Acquire) as usize;
        let end = start + cell.len() + 2;
        if end > LOG_WORDS {
            return false;
        }
        self.write(start..end - 2, self.read(cell.clone()));
        self.write(end - 2..end, [cell.start as u64, cell.len() as u64].into_iter());
        self.0[0].store(end as u64 - 1, Release);
        self.write(cell, limbs.iter().copied());
        true
    }

    pub(crate) fn commit(self) {
        self.0[0].store(0, Release);
    }

    /// Undoes the writes of a packet that was not finished. This too may be cut short.
    pub fn roll_back(self) {
        let word = |at: usize| self.0[at].load(Acquire) as usize;
        let mut last = word(0);
        while (2..LOG_WORDS).contains(&last) {
            let (at, len) = (word(last - 1), word(last));
            if len > last - 2 || at < LOG_WORDS || at > self.0.len() - len {
                break;
            }
            self.write(at..at + len, self.read(last - 1 - len..last - 1));
            last -= len + 2;
        }
        self.commit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_not_committed_is_undone() {
        let words = Vec::from_iter((0..LOG_WORDS + 4).map(|_| AtomicU64::new(0)));
        let (memory, at) = (Memory(&words), LOG_WORDS);
        assert!(memory.write_logged(at..at + 2, &[1, 2]));
        memory.commit();
        assert!(
            memory.write_logged(at..at + 2, &[3, 4]) && memory.write_logged(at + 3..at + 4, &[5])
        );
        while memory.write_logged(at..at + 2, &[6, 7]) {}
        assert_eq!(Vec::from_iter(memory.read(at..at + 4)), [6, 7, 0, 5]);
        memory.roll_back();
        assert_eq!(Vec::from_iter(memory.read(at..at + 4)), [1, 2, 0, 0]);
    }
}
