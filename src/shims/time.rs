//! Sleeping and yielding.

use super::result::report_int;
use super::{interrupt, virtual_pthread};
use crate::scheduler::{Deadline, Parker, Reason, WaitKind, current};
use crate::sys::{Errno, clock, gate};
use libc::{c_int, c_uint, clockid_t, timespec};
use std::time::Duration;

/// How often a sleep until a time of day looks whether the clock has been set.
const WALL_CLOCK_CHECK: Duration = Duration::from_secs(1);

/// Sleeps. If it is interrupted, it fails with the time that was left.
fn sleep_for(time: Duration) -> Result<(), Duration> {
    if time.is_zero() {
        yield_turn();
        return Ok(());
    }
    let deadline = Deadline::after_on_task_clock(time);
    match interrupt::wait(&Parker::blocking(Reason::Sleep), deadline, || false) {
        Ok(_) => Ok(()),
        Err(_) => Err(deadline.remaining().unwrap_or(time)),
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
    while !deadline.has_passed() {
        let parker = Parker::blocking(Reason::Sleep);
        if interrupt::wait(&parker, deadline.or_after(check), || false).is_err() {
            return libc::EINTR;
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
        sleep_for(Duration::from_secs(seconds.into())).err().map_or(0, |rest| rest.as_secs() as c_uint)
    }

    unsafe extern "C" fn pause() -> c_int where (gate::parks() && virtual_pthread::own_handle().is_some()) {
        through_errno(sleep_noting_rest(Duration::MAX, std::ptr::null_mut()))
    }

    unsafe extern "C" fn sched_yield() -> c_int where (gate::parks()) {
        yield_turn();
        0
    }
}
