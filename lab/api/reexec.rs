//! A real lab starts its controller and nodes by running the current program again. This lets any
//! program that links the library, such as a test, serve as those, so that none needs installing.

#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, c_char};
use std::os::unix::ffi::OsStrExt;

use nix::sys::signal::{SigHandler, Signal, signal};

use crate::cli::process::run;
use crate::real::sys::process::{OWN_NAME, OWN_PATH};

/// The C runtime calls this before `main`.
#[used]
#[unsafe(link_section = ".init_array")]
static HOOK: extern "C" fn() = take_over;

extern "C" fn take_over() {
    // SAFETY: the call takes no pointer.
    let path = unsafe { libc::getauxval(libc::AT_EXECFN) } as *const c_char;
    // SAFETY: this is the path given to execve, which the kernel has put on the stack for good.
    if path.is_null() || unsafe { CStr::from_ptr(path) }.to_bytes() != OWN_PATH.as_bytes() {
        return;
    }
    // Only with glibc does `std::env::args` work this early.
    let line = std::fs::read("/proc/self/cmdline").unwrap_or_default();
    let words = line.strip_suffix(&[0]).unwrap_or_default().split(|byte| *byte == 0);
    let words: Vec<&OsStr> = words.map(OsStr::from_bytes).collect();
    if words[0] == OWN_NAME {
        // SAFETY: ignoring a signal installs no handler. Rust's runtime would have done it.
        let _ = unsafe { signal(Signal::SIGPIPE, SigHandler::SigIgn) };
        std::process::exit(run(words.into_iter().map(Into::into)).into());
    }
}
