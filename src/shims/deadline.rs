//! libc's ways to state a time limit, each turned into a [`Deadline`].

use crate::scheduler::Deadline;
use crate::sys::{Errno, clock};
use libc::{c_int, clockid_t, timespec};
use std::time::Duration;

/// The deadline of a timed pthread call, which states an absolute time. A time before the epoch is
/// no error: it has simply passed.
///
/// # Safety
/// `time` must be null, for no limit, or readable.
pub(super) unsafe fn of_timed_call(
    clock: clockid_t,
    time: *const timespec,
) -> Result<Deadline, Errno> {
    // SAFETY: `time` is null or readable.
    let Some(&(mut time)) = (unsafe { time.as_ref() }) else { return Ok(Deadline::NEVER) };
    time.tv_sec = time.tv_sec.max(0);
    match clock::duration(&time) {
        Some(time) if is_for_timed_calls(clock) => Ok(Deadline::OnClock(clock, time)),
        _ => Err(Errno::INVAL),
    }
}

/// Whether glibc's timed pthread calls accept this clock.
pub(super) fn is_for_timed_calls(clock: clockid_t) -> bool {
    matches!(clock, libc::CLOCK_REALTIME | libc::CLOCK_MONOTONIC)
}

/// The deadline of `poll` or `epoll_wait`. A negative number means no limit.
pub(super) fn after_millis(millis: c_int) -> Deadline {
    match u64::try_from(millis) {
        Ok(millis) => Deadline::after(Duration::from_millis(millis)),
        Err(_) => Deadline::NEVER,
    }
}

/// The deadline of a call that states a length of time, as `ppoll` does.
///
/// # Safety
/// `time` must be null, for no limit, or readable.
pub(super) unsafe fn after(time: *const timespec) -> Result<Deadline, Errno> {
    // SAFETY: `time` is null or readable.
    match unsafe { time.as_ref() } {
        Some(time) => clock::duration(time).map(Deadline::after).ok_or(Errno::INVAL),
        None => Ok(Deadline::NEVER),
    }
}
