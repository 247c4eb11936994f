//! Where each call that may loop or park begins, by taking hold of all its files.
//!
//! From here on the call has no descriptor numbers, only [`HeldFile`]s. So if a number is closed
//! and reused meanwhile, the call cannot reach the wrong file.

use crate::scheduler::{BlockingQueue, offload};
use crate::shims::fd::{HeldFile, holding};
use crate::shims::{interrupt, time};
use crate::signal;
use crate::sys::kernel;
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
    interrupt::cancellation_point();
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
    on_file(first, |first| holding(second, |second| call(first, second)))
}

/// Makes a call on a helper thread.
///
/// # Safety
/// `call` must only call libc or the kernel.
pub(super) unsafe fn off_carrier<R>(call: impl FnOnce() -> R) -> R {
    // Only under that limit does the kernel send a signal to a thread that writes to a file.
    let can_raise = kernel::soft_limit(libc::RLIMIT_FSIZE) != libc::RLIM_INFINITY;
    let call = || (call(), can_raise.then(signal::host::take_write_failure).flatten());
    // SAFETY: such a call does not mind which thread makes it, and does not unwind.
    let (result, raised) = unsafe { offload(BlockingQueue::Files, call) };
    if let Some(signal) = raised {
        // SAFETY: it takes only a number.
        unsafe { libc::raise(signal) };
    }
    result
}
