//! The one way in which a shim's wait ends early.
//!
//! Three things can end a wait before its time, and the wait's [`Reason`] decides which of them do:
//!
//! | the wait is for | a cancelled task, inside `interruptible` | a signal's handler | `pthread_cancel` |
//! |-----------------|-----|-----------------------------|-----|
//! | a read or a write | yes | restartably               | yes |
//! | `poll` or `select` | yes | yes                      | yes |
//! | a sleep         | no  | yes                         | yes |
//! | a child, a semaphore, a file lock, a FIFO's other end | no | restartably | yes |
//! | a futex         | no  | restartably                 | no  |
//! | a condition, a join | no | no, but the handler runs | yes |
//! | a lock          | no  | no, but the handler runs    | no  |
//!
//! *Restartably* means that the call begins again after a handler with `SA_RESTART`, unless it has
//! a time limit. An asynchronous cancellation ends any wait.
//!
//! A wait that ends so returns an error, and its shim passes that to [`conclude`] once nothing is
//! linked.
//!
//! [`conclude`]: super::result::conclude

use crate::scheduler::wait_table::{self, Target, WaitResult};
use crate::scheduler::{Deadline, Parker, Reason};
use crate::signal::{action::Action, cancellation, handler, host};
use crate::sys::{Errno, deferral, gate, safe_point};
use crate::task::block_interruptibly;
use std::time::Duration;

/// Unwinds the calling thread if it has been cancelled. A shim for a cancellation point calls this
/// before it links anything.
#[inline]
pub(super) fn cancellation_point() {
    if cancellation::is_due() && !gate::is_closed() {
        handler::exit_cancelled();
    }
}

/// Fails if a signal or `pthread_cancel` ends a wait with this reason and this time limit.
#[inline]
pub(super) fn check(reason: Reason, deadline: Deadline) -> Result<(), Errno> {
    if deferral::is_due() || cancellation::is_due() {
        check_closely(reason, deadline)
    } else {
        Ok(())
    }
}

#[cold]
fn check_closely(reason: Reason, deadline: Deadline) -> Result<(), Errno> {
    if gate::is_closed() {
        return Ok(());
    }
    let is_cancellation_point = !matches!(reason, Reason::Lock | Reason::Futex);
    if cancellation::is_due() && is_cancellation_point || cancellation::is_due_anywhere() {
        return Err(Errno::THREAD_CANCELLED);
    }
    let Some(signal) = host::deferred_signal() else { return Ok(()) };
    match reason {
        Reason::Lock | Reason::Condition | Reason::Thread => Ok(()),
        Reason::Poll | Reason::Sleep => Err(Errno::INTR),
        _ if deadline == Deadline::NEVER && Action::of(signal).has(libc::SA_RESTART) => {
            Err(Errno::RESTART)
        }
        _ => Err(Errno::INTR),
    }
}

/// Like [`Parker::wait`], but fails if the wait is ended early. It also returns false once `pause`
/// is over.
pub(super) fn wait(
    parker: &Parker,
    deadline: Deadline,
    pause: Option<Duration>,
    mut is_done: impl FnMut() -> bool,
) -> Result<bool, Errno> {
    let mut checked = Ok(());
    let is_over = || {
        if is_done() {
            return true;
        }
        checked = check(parker.reason(), deadline);
        checked.is_err()
    };
    let is_over = match parker.reason() {
        Reason::Read(_) | Reason::Write(_) | Reason::Poll => {
            block_interruptibly(parker, deadline.or_after(pause), is_over)
                .map_err(|_| Errno::CANCELED)?
        }
        _ => parker.wait(deadline.or_after(pause), is_over),
    };
    checked.map(|()| is_over)
}

/// Like [`wait_table::wait`], but fails if the wait is ended early. It returns `NotWoken` once
/// `pause` is over, or after it has run a handler that does not end the wait.
#[inline(always)]
pub(super) fn wait_on_address(
    target: Target,
    reason: Reason,
    deadline: Deadline,
    pause: Option<Duration>,
    must_wait: impl FnOnce() -> bool,
) -> Result<WaitResult, Errno> {
    super::virtual_clock::note_wait_on(target.address, reason);
    let gives_up = || {
        check(reason, deadline).is_err() || host::deferred_signal().is_some() && !gate::is_closed()
    };
    let wait = || wait_table::wait(target, reason, deadline.or_after(pause), must_wait, gives_up);
    let result = safe_point::without_preemption(wait);
    if result == WaitResult::NotWoken {
        check(reason, deadline)?;
        handler::run_deferred();
    }
    Ok(result)
}

/// Makes a call that blocks in libc, where its handlers and its cancellation work as on any thread.
/// The caller must have nothing linked.
pub(super) fn blocking_in_libc<R>(call: impl FnOnce() -> R) -> R {
    if !gate::may_park() {
        return call();
    }
    let was_disabled = safe_point::set_disabled(false);
    deferral::check();
    let result = call();
    safe_point::set_disabled(was_disabled);
    result
}
