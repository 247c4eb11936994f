//! Waits that cancellation can end.

use super::check::{ensure_active, note_seen_cancellation};
use crate::scheduler::{Deadline, Parker, Reason, WaitKind, current};
use crate::sys::gate;
use crate::task::{Cancelled, frame::current::Frame, frame::token::CancelToken};
use std::time::Duration;

/// Suspends the task for `time`, which frees its thread and its `limited_parallelism` slots. On a
/// plain thread it sleeps.
///
/// # Errors
/// If the task is cancelled, before or meanwhile.
pub fn delay(time: Duration) -> Result<(), Cancelled> {
    ensure_active()?;
    if !time.is_zero() {
        suspend_until(
            &Parker::suspending(Reason::Delay),
            Deadline::after_on_task_clock(time),
            || false,
        )?;
    }
    ensure_active()
}

/// Lets the other tasks that are ready run first.
///
/// # Errors
/// If the task is cancelled, before or meanwhile.
pub fn yield_now() -> Result<(), Cancelled> {
    ensure_active()?;
    match current::task() {
        Some(task) => {
            Frame::with(|frame| without_hooks(frame, || task.yield_turn(WaitKind::Suspending)))
        }
        None => std::thread::yield_now(),
    }
    ensure_active()
}

/// Runs a suspension, with a confined task's hooks undone.
#[inline]
pub(crate) fn without_hooks<R>(frame: Frame<'_>, suspension: impl FnOnce() -> R) -> R {
    match frame.installed {
        Some(installed) => installed.lifted(suspension),
        None => suspension(),
    }
}

/// [`Parker::wait`] for a suspending parker, unless the task is cancelled first.
#[inline]
pub(crate) fn suspend_until(
    parker: &Parker,
    deadline: Deadline,
    is_done: impl FnMut() -> bool,
) -> Result<bool, Cancelled> {
    suspend_quietly(parker, deadline, is_done).inspect_err(|_| note_seen_cancellation())
}

/// Like [`suspend_until`], for a caller that may succeed all the same. If it does not, it must
/// [say so](note_seen_cancellation).
#[inline]
pub(crate) fn suspend_quietly(
    parker: &Parker,
    deadline: Deadline,
    is_done: impl FnMut() -> bool,
) -> Result<bool, Cancelled> {
    Frame::with(|frame| {
        without_hooks(frame, || wait_unless_cancelled(frame.token, parker, deadline, is_done))
    })
}

/// Suspends until `is_done`, cancelled or not.
pub(crate) fn suspend_regardless(parker: &Parker, is_done: impl FnMut() -> bool) {
    Frame::with(|frame| without_hooks(frame, || parker.wait(Deadline::NEVER, is_done)));
}

/// [`Parker::wait`] for a blocking parker, which cancellation ends only inside `interruptible`.
#[inline]
pub(crate) fn block_interruptibly(
    parker: &Parker,
    deadline: Deadline,
    is_done: impl FnMut() -> bool,
) -> Result<bool, Cancelled> {
    Frame::with(|frame| {
        wait_unless_cancelled(
            frame.token.filter(|_| gate::is_interruptible()),
            parker,
            deadline,
            is_done,
        )
    })
}

#[inline]
fn wait_unless_cancelled(
    token: Option<&CancelToken>,
    parker: &Parker,
    deadline: Deadline,
    mut is_done: impl FnMut() -> bool,
) -> Result<bool, Cancelled> {
    let borrowed = match token {
        Some(token) if parker.suspends_task() => {
            token.keep_waiter(|| parker.waker());
            None
        }
        token => token.map(|token| (token, token.replace_waiter(Some(parker.waker())))),
    };
    let mut done = false;
    let ended_early = parker.wait(deadline, || {
        done = is_done();
        done || token.is_some_and(CancelToken::is_cancelled)
    });
    if let Some((token, outer)) = borrowed {
        token.replace_waiter(outer);
    }
    if ended_early && !done { Err(Cancelled) } else { Ok(done) }
}
