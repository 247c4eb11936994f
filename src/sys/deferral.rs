//! Work that a signal's handler has had to leave for the caller's next safe point.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

thread_local!(pub(crate) static IS_DUE: AtomicBool = const { AtomicBool::new(false) });

/// Does that work, if the caller is at a safe point.
pub(crate) static RUN: OnceLock<fn()> = OnceLock::new();

#[inline]
pub(crate) fn is_due() -> bool {
    IS_DUE.with(|is_due| is_due.load(Ordering::Relaxed))
}

/// Call this wherever the runtime's code may have come to an end.
#[inline]
pub(crate) fn check() {
    if is_due() {
        run();
    }
}

#[cold]
#[inline(never)]
fn run() {
    if let Some(run) = RUN.get() {
        run();
    }
}
