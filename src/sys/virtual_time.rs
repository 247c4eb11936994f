//! A quick way to tell that the caller is not in a test with a virtual clock.
//!
//! Every read of a clock asks this first. So it costs one load in a process that has no such test,
//! and one more, of a thread-local, in a process that has.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};

static IS_IN_USE: AtomicBool = AtomicBool::new(false);

thread_local!(static IS_IN_TEST: Cell<bool> = const { Cell::new(false) });

/// Call this before the test's first task is spawned. The spawn makes it visible to that task.
pub(crate) fn enable() {
    IS_IN_USE.store(true, Ordering::Relaxed);
}

/// Notes whether the calling task is in a test, when it starts and when it changes dispatcher.
#[inline]
pub(crate) fn note_dispatcher(is_test: impl FnOnce() -> bool) {
    if IS_IN_USE.load(Ordering::Relaxed) {
        IS_IN_TEST.set(is_test());
    }
}

/// If this is false, the caller sees the real clocks. If it is true, the caller's dispatcher knows.
#[inline]
pub(crate) fn is_possible() -> bool {
    IS_IN_USE.load(Ordering::Relaxed) && IS_IN_TEST.get()
}
