//! Sleeping and yielding.

use super::deadline::Deadline;
use crate::scheduler::{Parker, Reason, Timeout, WaitKind, current};
use crate::sys::{clock, gate};
use libc::{c_int, c_uint, clockid_t, timespec};
use std::time::Duration;

/// How often a sleep until a time of day looks whether the clock has been set.
const WALL_CLOCK_CHECK: Duration = Duration::from_secs(1);

fn sleep_for(time: Duration) -> c_int {
    if time.is_zero() {
        yield_turn();
    } else {
        Parker::blocking(Reason::Sleep).sleep(Timeout::After(time));
    }
    0
}

fn sleep_until(clock: clockid_t, time: Duration) -> c_int {
    let deadline = Deadline::at(clock, time);
    let check = (clock != libc::CLOCK_MONOTONIC).then_some(WALL_CLOCK_CHECK);
    while !deadline.has_passed() {
        Parker::blocking(Reason::Sleep).sleep(deadline.timeout(check));
    }
    0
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
            Some(time) => sleep_for(time),
            None => real::clock_nanosleep(clock, flags, time, left),
        }
    }

    unsafe extern "C" fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int where (gate::parks()) {
        time.as_ref().and_then(clock::duration).map_or_else(|| real::nanosleep(time, left), sleep_for)
    }

    unsafe extern "C" fn usleep(micros: c_uint) -> c_int where (gate::parks()) {
        sleep_for(Duration::from_micros(micros.into()))
    }

    unsafe extern "C" fn sleep(seconds: c_uint) -> c_uint where (gate::parks()) {
        sleep_for(Duration::from_secs(seconds.into())) as c_uint
    }

    unsafe extern "C" fn sched_yield() -> c_int where (gate::parks()) {
        yield_turn();
        0
    }
}
