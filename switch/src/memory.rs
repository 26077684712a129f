//! Memory that the pipeline shares with the kernel datapath and with the switch's next process.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::{ptr, slice};

use memmap2::{MmapOptions, MmapRaw};

/// A zero-filled region, read as atomic words or copied as bytes. Every access checks its bounds.
#[derive(Debug)]
pub(crate) struct Memory(MmapRaw);

impl Memory {
    pub(crate) fn private(len: usize) -> io::Result<Memory> {
        Ok(Memory(MmapOptions::new().len(len).map_anon()?.into()))
    }

    pub(crate) fn shared(fd: BorrowedFd<'_>, len: usize) -> io::Result<Memory> {
        Ok(Memory(MmapOptions::new().len(len).map_raw(fd.as_raw_fd())?))
    }

    pub(crate) fn words(&self) -> &[AtomicU64] {
        // SAFETY: in bounds and aligned, since a mapping starts on a page; words are only ever
        // accessed atomically.
        unsafe { slice::from_raw_parts(self.0.as_mut_ptr().cast(), self.0.len() / 8) }
    }

    pub(crate) fn word(&self, index: usize) -> &AtomicU64 {
        &self.words()[index]
    }

    /// The caller holds the lock of the slot that owns these bytes.
    pub(crate) fn write(&self, at: usize, bytes: &[u8]) {
        assert!(at + bytes.len() <= self.0.len(), "a value is outside the registers");
        // SAFETY: in bounds, and the slot's lock keeps everyone else away.
        unsafe {
            ptr::copy_nonoverlapping(bytes.as_ptr(), self.0.as_mut_ptr().add(at), bytes.len())
        }
    }

    /// The caller holds the lock of the slot that owns these bytes.
    pub(crate) fn read(&self, at: usize, len: usize) -> Vec<u8> {
        assert!(at + len <= self.0.len(), "a value is outside the registers");
        // SAFETY: in bounds, and the slot's lock keeps writers away.
        unsafe { slice::from_raw_parts(self.0.as_ptr().add(at), len) }.to_vec()
    }
}
