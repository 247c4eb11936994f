//! What the shims do for a test with a virtual clock: they read that clock, and say which waits may
//! be for something outside the test. Timed waits need nothing here, since they all go through a
//! `Deadline`. The shim for `clock_gettime` is in `cpu_clock.rs`.

use crate::scheduler::{Note, Reason, WaitKind, current, virtual_time};
use crate::sys::virtual_time::is_possible;
use crate::sys::{clock, gate, objects, safe_point};
use libc::{CLOCK_REALTIME, c_int, c_void, clockid_t, time_t, timespec, timeval};
use std::cell::Cell;
use std::time::Duration;

/// The base for which `timespec_get` gives the time of day.
const TIME_UTC: c_int = 1;

/// A task yields once in this many reads. A loop that only watches the clock can never end, and
/// the test's driver needs a turn to report that.
const READS_PER_YIELD: u32 = 100_000;

thread_local!(static READS: Cell<u32> = const { Cell::new(0) });

/// The virtual time on this clock, or `None` if the caller is to see the real one.
pub(super) fn read(id: clockid_t) -> Option<Duration> {
    let clock = virtual_time::clock()?;
    READS.set(READS.get() + 1);
    if READS.get() >= READS_PER_YIELD && safe_point::is_allowed() {
        READS.set(0);
        let _disabled = safe_point::disable();
        current::virtual_thread()?.yield_turn(WaitKind::Blocking);
    }
    clock.read(id)
}

/// Call this before a wait on an address. Tests that run side by side share the locks in static
/// memory, such as that of `stdout`. So a task that waits for one may not be waiting for its own
/// test.
#[inline]
pub(super) fn note_wait_on(address: usize, reason: Reason) {
    if is_possible() {
        note_if_static(address, reason);
    }
}

#[cold]
fn note_if_static(address: usize, reason: Reason) {
    if matches!(reason, Reason::Lock | Reason::Futex)
        && let Some(clock) = virtual_time::clock()
        && objects::contains(address)
    {
        clock.note(Note::AwaitsStaticLock(address));
    }
}

/// Why a `poll` or a `select` waits. With no descriptors it is a sleep, and the clock need not wait
/// for an answer.
pub(super) fn reason_to_poll(descriptors: usize) -> Reason {
    let is_sleep = descriptors == 0 && !gate::is_interruptible() && virtual_time::clock().is_some();
    if is_sleep { Reason::Sleep } else { Reason::Poll }
}

shims! {
    unsafe extern "C" fn gettimeofday(time: *mut timeval, zone: *mut c_void) -> c_int where (is_possible()) {
        let status = original(time, zone);
        if let (0, Some(time), Some(now)) = (status, time.as_mut(), read(CLOCK_REALTIME)) {
            *time = timeval { tv_sec: clock::timespec(now).tv_sec, tv_usec: now.subsec_micros().into() };
        }
        status
    }

    unsafe extern "C" fn time(copy: *mut time_t) -> time_t where (is_possible()) {
        let Some(now) = read(CLOCK_REALTIME) else { return original(copy) };
        let seconds = clock::timespec(now).tv_sec;
        if let Some(copy) = copy.as_mut() {
            *copy = seconds;
        }
        seconds
    }

    unsafe extern "C" fn timespec_get(time: *mut timespec, base: c_int) -> c_int where (is_possible() && base == TIME_UTC) {
        let Some(now) = read(CLOCK_REALTIME) else { return original(time, base) };
        time.write(clock::timespec(now));
        base
    }
}
