//! Time limits on a closure.

use super::cause::is_cancellation;
use crate::dispatcher::ensure_started;
use crate::scheduler::{Deadline, Timer, Waker, with_timer};
use crate::sys::moment::Moment;
use crate::task::erased::{Body, Erased};
use crate::task::frame::token::{Mark, TimeoutToken};
use crate::task::{TimedOut, WaitError, ensure_active, frame::current::Frame};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Runs `f` under a time limit. If the limit passed before `f` returned, this also gives its token.
#[track_caller]
fn limited<T>(limit: Duration, f: impl FnOnce() -> T) -> (T, Option<Arc<TimeoutToken>>) {
    let mut body = Erased::new(f);
    let fired = run_limited(limit, &mut body);
    (body.into_value().expect("it has returned"), fired)
}

#[track_caller]
fn run_limited(limit: Duration, body: &mut dyn Body) -> Option<Arc<TimeoutToken>> {
    ensure_started();
    let deadline = Deadline::after_on_task_clock(limit);
    let due = if let Deadline::At(moment) = deadline { moment } else { Moment::NEVER };
    let timeout = Arc::new(TimeoutToken::new(due));
    let waker = Waker::Callback(timeout.clone());
    let has_fired = Frame::with(|frame| {
        let earliest = frame.deadline.filter(|outer| outer.due <= due).or(Some(&timeout));
        let inside = Frame { deadline: earliest, ..frame.under(&timeout.token) };
        let run = |timer: &Timer<'_>| {
            inside.enter(|| body.call());
            timeout.token.release_waiter();
            timer.has_fired() || timeout.has_fired()
        };
        frame.adopting(timeout.clone(), || with_timer(deadline, waker, run))
    });
    has_fired.then_some(timeout)
}

/// Runs `f`, and cancels it and its scoped children when `limit` has passed.
///
/// Cancellation is cooperative, so this returns only when `f` does. To put a deadline on blocking
/// calls, wrap them in [`interruptible`](crate::interruptible). To keep a value that comes late,
/// use [`try_with_timeout`].
///
/// ```
/// use fibreloom::{delay, with_timeout, TimedOut};
/// use std::time::Duration;
///
/// let slow = with_timeout(Duration::from_millis(10), || delay(Duration::from_secs(60)));
/// assert_eq!(slow, Err(TimedOut));
/// ```
///
/// # Errors
/// If the deadline fired before `f` returned, whatever it returned. But if `f` has sent or received
/// an item on one of our channels and has not seen the cancellation, its value is kept. With a
/// `limit` of zero, `f` does not run.
///
/// # Panics
/// If the runtime cannot start.
#[track_caller]
pub fn with_timeout<T>(limit: Duration, f: impl FnOnce() -> T) -> Result<T, TimedOut> {
    if limit.is_zero() {
        return Err(TimedOut);
    }
    match limited(limit, f) {
        (_, Some(fired))
            if fired.token.has(Mark::SawCancellation) || !fired.token.has(Mark::MovedItem) =>
        {
            Err(TimedOut)
        }
        (value, _) => Ok(value),
    }
}

/// Like [`with_timeout`] for a closure that can fail. An `Ok` is always kept, however late.
///
/// ```
/// use fibreloom::{delay, try_with_timeout};
/// use std::{io, time::Duration};
///
/// let slow: io::Result<()> = try_with_timeout(Duration::from_millis(10), || Ok(delay(Duration::MAX)?));
/// assert_eq!(slow.unwrap_err().kind(), io::ErrorKind::TimedOut);
/// ```
///
/// # Errors
/// The error of `f`, or [`TimedOut`] in its place if it [only
/// reports](crate::Cancelled#errors-that-only-report-a-cancellation) the deadline. With a `limit`
/// of zero, `f` does not run.
///
/// # Panics
/// If the runtime cannot start.
#[track_caller]
pub fn try_with_timeout<T, E: From<TimedOut>>(
    limit: Duration,
    f: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    if limit.is_zero() {
        return Err(TimedOut.into());
    }
    match limited(limit, f) {
        (Err(error), Some(fired))
            if is_cancellation(&error).unwrap_or(fired.token.has(Mark::SawCancellation)) =>
        {
            Err(TimedOut.into())
        }
        (result, _) => result,
    }
}

/// Like [`with_timeout`], with the time that is left until `deadline`. Several steps can then share
/// one budget.
///
/// ```
/// use fibreloom::{TimedOut, delay, with_deadline};
/// use std::time::{Duration, Instant};
///
/// let deadline = Instant::now() + Duration::from_millis(10);
/// assert_eq!(with_deadline(deadline, || delay(Duration::MAX)), Err(TimedOut));
/// assert_eq!(with_deadline(deadline, || "too late to begin"), Err(TimedOut));
/// ```
///
/// # Errors
/// As for [`with_timeout`]. If the deadline has passed already, `f` does not run.
///
/// # Panics
/// If the runtime cannot start.
#[track_caller]
pub fn with_deadline<T>(deadline: Instant, f: impl FnOnce() -> T) -> Result<T, TimedOut> {
    with_timeout(deadline.saturating_duration_since(Instant::now()), f)
}

/// Like [`try_with_timeout`], with the time that is left until `deadline`.
///
/// # Errors
/// As for [`try_with_timeout`]. If the deadline has passed already, `f` does not run.
///
/// # Panics
/// If the runtime cannot start.
#[track_caller]
pub fn try_with_deadline<T, E: From<TimedOut>>(
    deadline: Instant,
    f: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    try_with_timeout(deadline.saturating_duration_since(Instant::now()), f)
}

/// Runs one of our own waits so that it gives up, as if cancelled, when `limit` has passed.
pub(crate) fn giving_up_after<T>(limit: Duration, wait: impl FnOnce() -> T) -> T {
    if !limit.is_zero() {
        return limited(limit, wait).0;
    }
    let over = Arc::new(TimeoutToken::new(Moment(0)));
    over.fire_if_due();
    Frame::with(|frame| frame.adopting(over.clone(), || frame.under(&over.token).enter(wait)))
}

/// Why such a wait has given up.
pub(crate) fn why_given_up() -> WaitError {
    ensure_active().map_or(WaitError::Cancelled, |()| WaitError::TimedOut)
}
