//! The one way in which a shim's wait ends early. Read this file first.
//!
//! Three things can end a wait before its time, and the wait's [`Reason`] decides which of them do:
//!
//! | the wait is for      | a cancelled task, inside `interruptible` | a signal's handler | `pthread_cancel` |
//! |----------------------|-----|-------------------------------------------|-----|
//! | a read or a write    | yes | unless it has `SA_RESTART`                | yes |
//! | `poll` or `select`   | yes | yes                                       | yes |
//! | a sleep              | no  | yes                                       | yes |
//! | a child process      | no  | unless it has `SA_RESTART`                | yes |
//! | a semaphore          | no  | unless it has `SA_RESTART`, and the wait has no limit | yes |
//! | a condition, a join  | no  | no                                        | yes |
//! | anything else        | no  | no                                        | no  |
//!
//! The last two columns concern only virtual pthreads, and [`call_state`] keeps their state. This
//! folder may use `virtual_pthread`, and no shim.

pub(super) mod call_state;
pub(super) mod pending;

use crate::scheduler::wait_table::{self, Target, WaitResult};
use crate::scheduler::{Deadline, Parker, Reason};
use crate::sys::Errno;
use crate::task::block_interruptibly;
use std::time::Duration;

/// Returns true if a signal or `pthread_cancel` ends this wait. The caller must then give up,
/// because a cancellation that has been observed makes the thread exit when its shim returns.
pub(super) fn check(reason: Reason, deadline: Deadline) -> bool {
    match reason {
        Reason::Read(_) | Reason::Write(_) | Reason::Process => {
            call_state::observe_interruption(true)
        }
        Reason::Poll | Reason::Sleep => call_state::observe_interruption(false),
        Reason::Semaphore => call_state::observe_interruption(deadline == Deadline::NEVER),
        Reason::Condition | Reason::Thread => call_state::observe_cancellation(),
        _ => false,
    }
}

/// Like [`Parker::wait`], but fails with `ECANCELED` or `EINTR` if the wait is ended early.
pub(super) fn wait(
    parker: &Parker,
    deadline: Deadline,
    mut is_done: impl FnMut() -> bool,
) -> Result<bool, Errno> {
    let mut is_interrupted = false;
    let is_over = || {
        if is_done() {
            return true;
        }
        is_interrupted = check(parker.reason(), deadline);
        is_interrupted
    };
    let is_over = match parker.reason() {
        Reason::Read(_) | Reason::Write(_) | Reason::Poll => {
            block_interruptibly(parker, deadline, is_over).map_err(|_| Errno::CANCELED)?
        }
        _ => parker.wait(deadline, is_over),
    };
    if is_interrupted { Err(Errno(libc::EINTR)) } else { Ok(is_over) }
}

/// Like [`wait_table::wait`], but returns `NotWoken` if the wait is ended early, or once `pause` is
/// over.
pub(super) fn wait_on_address(
    target: Target,
    reason: Reason,
    deadline: Deadline,
    pause: Option<Duration>,
    must_wait: impl FnOnce() -> bool,
) -> WaitResult {
    wait_table::wait(target, reason, deadline.or_after(pause), must_wait, || {
        check(reason, deadline)
    })
}
