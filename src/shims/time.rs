//! Sleeping and yielding.

use super::interrupt;
use super::result::{conclude, report_int};
use crate::scheduler::{Deadline, Parker, Reason, WaitKind, current};
use crate::sys::{Errno, clock, gate};
use libc::{c_int, c_uint, clockid_t, timespec};
use std::time::Duration;

/// How often a sleep until a time of day looks whether the clock has been set.
const WALL_CLOCK_CHECK: Duration = Duration::from_secs(1);

/// Sleeps. If it is interrupted, it fails with the time that was left.
fn sleep_for(time: Duration) -> Result<(), Duration> {
    interrupt::cancellation_point();
    if time.is_zero() {
        yield_turn();
        return Ok(());
    }
    let deadline = Deadline::after_on_task_clock(time);
    match interrupt::wait(&Parker::blocking(Reason::Sleep), deadline, None, || false) {
        Ok(_) => Ok(()),
        Err(errno) => {
            let rest = deadline.remaining().unwrap_or(time);
            conclude(errno);
            Err(rest)
        }
    }
}

/// Reports as `clock_nanosleep` does.
///
/// # Safety
/// `left` must be null or valid.
unsafe fn sleep_noting_rest(time: Duration, left: *mut timespec) -> c_int {
    let Err(rest) = sleep_for(time) else { return 0 };
    // SAFETY: `left` is null or writable.
    if let Some(left) = unsafe { left.as_mut() } {
        *left = clock::timespec(rest);
    }
    libc::EINTR
}

fn sleep_until(clock: clockid_t, time: Duration) -> c_int {
    let deadline = Deadline::OnClock(clock, time);
    let check = (clock != libc::CLOCK_MONOTONIC).then_some(WALL_CLOCK_CHECK);
    interrupt::cancellation_point();
    while !deadline.has_passed() {
        let parker = Parker::blocking(Reason::Sleep);
        if let Err(errno) = interrupt::wait(&parker, deadline, check, || false) {
            return conclude(errno).0;
        }
    }
    0
}

fn through_errno(status: c_int) -> c_int {
    report_int(if status == 0 { Ok(0) } else { Err(Errno(status)) })
}

/// Lets other virtual threads run, and keeps the caller's slots.
#[inline(always)]
pub(super) fn yield_turn() {
    if let Some(task) = current::virtual_thread() {
        task.yield_turn(WaitKind::Blocking);
    }
}

/// Whether the caller can be sent a signal while it is parked. Any other task is known to a sender
/// only by its OS thread, and so must wait for signals there.
pub(super) fn has_own_signals() -> bool {
    current::owner().is_some_and(|task| task.header().signals.is_pthread())
}

fn is_wall_or_monotonic(clock: clockid_t) -> bool {
    matches!(
        clock,
        libc::CLOCK_REALTIME | libc::CLOCK_MONOTONIC | libc::CLOCK_BOOTTIME | libc::CLOCK_TAI
    )
}

shims! {
    unsafe extern "C" fn clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int
    where (gate::parks() && is_wall_or_monotonic(clock)) {
        match time.as_ref().and_then(clock::duration) {
            Some(time) if flags & libc::TIMER_ABSTIME != 0 => sleep_until(clock, time),
            Some(time) => sleep_noting_rest(time, left),
            None => real::clock_nanosleep(clock, flags, time, left),
        }
    }

    unsafe extern "C" fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int where (gate::parks()) {
        time.as_ref().and_then(clock::duration).map_or_else(|| real::nanosleep(time, left), |time| through_errno(sleep_noting_rest(time, left)))
    }

    unsafe extern "C" fn usleep(micros: c_uint) -> c_int where (gate::parks()) {
        through_errno(sleep_noting_rest(Duration::from_micros(micros.into()), std::ptr::null_mut()))
    }

    unsafe extern "C" fn sleep(seconds: c_uint) -> c_uint where (gate::parks()) {
        let Err(rest) = sleep_for(Duration::from_secs(seconds.into())) else { return 0 };
        Errno::INTR.set();
        rest.as_secs() as c_uint
    }

    unsafe extern "C" fn pause() -> c_int where (gate::parks() && has_own_signals()) {
        through_errno(sleep_noting_rest(Duration::MAX, std::ptr::null_mut()))
    }

    unsafe extern "C" fn sched_yield() -> c_int where (gate::parks()) {
        yield_turn();
        0
    }
}
