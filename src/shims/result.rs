//! The kernel's way to report a result, and libc's.

use crate::signal::{handler, host};
use crate::sys::{Errno, deferral};
use std::cell::Cell;

thread_local!(static MUST_RESTART: Cell<bool> = const { Cell::new(false) });

/// The result of a system call.
pub(super) type SysResult = Result<usize, Errno>;

/// Reports a result as libc does: the value, or -1 with `errno` set. See [`conclude`].
pub(super) fn report(outcome: SysResult) -> isize {
    match outcome {
        Ok(value) => value as isize,
        Err(errno) => {
            conclude(errno).set();
            -1
        }
    }
}

/// Does what must follow an error, and returns the error to report. If a signal or a cancellation
/// has ended a wait, this runs the handler or unwinds the thread. So the caller must have nothing
/// linked any more.
#[inline]
pub(super) fn conclude(errno: Errno) -> Errno {
    if errno == Errno::AGAIN { errno } else { conclude_rare(errno) }
}

#[cold]
fn conclude_rare(errno: Errno) -> Errno {
    match errno {
        Errno(libc::EPIPE | libc::EFBIG) => host::note_write_failure(),
        Errno::THREAD_CANCELLED => handler::exit_cancelled(),
        Errno::INTR | Errno::RESTART if deferral::is_due() => handler::run_deferred(),
        _ => {}
    }
    if errno == Errno::RESTART {
        MUST_RESTART.set(true);
    }
    if matches!(errno, Errno::RESTART | Errno::THREAD_CANCELLED) { Errno::INTR } else { errno }
}

/// Whether the call that has just been reported must begin again.
#[inline]
pub(super) fn take_restart() -> bool {
    MUST_RESTART.get() && MUST_RESTART.replace(false)
}

pub(super) fn report_int(outcome: SysResult) -> std::ffi::c_int {
    report(outcome) as _
}

/// Calls libc, and turns its report back into a result with `errno` as it was.
pub(super) fn capture<T: TryInto<usize>>(call: impl FnOnce() -> T) -> SysResult {
    let before = Errno::last();
    let outcome = call().try_into().map_err(|_| Errno::last());
    before.set();
    outcome
}
