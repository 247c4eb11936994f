//! Where each call that may loop or park begins, by taking hold of all its files.
//!
//! From here on the call has no descriptor numbers, only [`HeldFile`]s. So if a number is closed
//! and reused meanwhile, the call cannot reach the wrong file.

use crate::scheduler::{BlockingQueue, offload};
use crate::shims::fd::{HeldFile, holding};
use crate::shims::time;
use std::cell::Cell;
use std::os::fd::RawFd;

/// A task whose calls never have to wait yields after this many.
const CALLS_PER_TURN: u8 = 128;

/// Counts a call. Every so many calls it yields, because a task whose calls never have to wait
/// would otherwise keep its carrier.
pub(super) fn count_call() {
    thread_local!(static CALLS: Cell<u8> = const { Cell::new(0) });
    CALLS.set(CALLS.get() + 1);
    if CALLS.get() == CALLS_PER_TURN {
        CALLS.set(0);
        time::yield_turn();
    }
}

pub(crate) fn on_file<R>(fd: RawFd, call: impl FnOnce(&HeldFile) -> R) -> R {
    holding(fd, |file| {
        count_call();
        call(file)
    })
}

pub(super) fn on_two_files<R>(
    first: RawFd,
    second: RawFd,
    call: impl FnOnce(&HeldFile, &HeldFile) -> R,
) -> R {
    holding(first, |first| on_file(second, |second| call(first, second)))
}

/// Makes a call on a helper thread.
///
/// # Safety
/// `call` must only call libc or the kernel.
pub(super) unsafe fn off_carrier<R>(call: impl FnOnce() -> R) -> R {
    // SAFETY: such a call does not mind which thread makes it, and does not unwind.
    unsafe { offload(BlockingQueue::Files, call) }
}
