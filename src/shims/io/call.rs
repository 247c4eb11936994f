//! Where every call that may loop or park begins: it takes hold of all its files.
//!
//! From here on a call has no numbers, only [`HeldFile`]s, so a close and a reuse cannot lead it
//! astray.

use crate::scheduler::{BlockingQueue, offload};
use crate::shims::fd::{HeldFile, holding, holding_all};
use crate::shims::time;
use std::cell::Cell;
use std::os::fd::RawFd;

/// A task whose calls never have to wait yields after this many.
const CALLS_PER_TURN: u8 = 128;

/// Counts a call that may not wait, and now and then lets others run.
#[inline]
pub(super) fn take_turns() {
    thread_local!(static CALLS: Cell<u8> = const { Cell::new(0) });
    CALLS.set(CALLS.get() + 1);
    if CALLS.get() == CALLS_PER_TURN {
        CALLS.set(0);
        time::yield_turn();
    }
}

#[inline]
pub(crate) fn on_file<R>(fd: RawFd, call: impl FnOnce(&HeldFile) -> R) -> R {
    holding(fd, |file| {
        take_turns();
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

pub(super) fn on_files<R>(
    fds: impl Iterator<Item = RawFd>,
    call: impl FnOnce(&[HeldFile]) -> R,
) -> R {
    holding_all(fds, call)
}

/// Makes a call on a helper thread.
///
/// # Safety
/// `call` must only call libc or the kernel.
pub(super) unsafe fn off_carrier<R>(call: impl FnOnce() -> R) -> R {
    // SAFETY: such a call does not mind which thread makes it, and does not unwind.
    unsafe { offload(BlockingQueue::Files, call) }
}
