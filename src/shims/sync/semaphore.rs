//! POSIX semaphores.

use super::lock_wait;
use crate::scheduler::Reason;
use crate::shims::result::{capture, report_int};
use crate::shims::{deadline, interrupt};
use crate::sys::{Errno, gate};
use libc::{CLOCK_REALTIME, c_int, clockid_t, sem_t, timespec};
use std::ptr;

/// The word of `sem_t` that is zero unless processes share it.
const SHARED: usize = 2;

/// # Safety
/// As for `sem_clockwait`, where `time` may be null.
unsafe fn wait(semaphore: *mut sem_t, clock: clockid_t, time: *const timespec) -> c_int {
    interrupt::cancellation_point();
    // SAFETY: the semaphore is initialised, the word is an aligned part of it that never changes,
    // and `time` is null or readable.
    report_int(unsafe { deadline::of_timed_call(clock, time) }.and_then(|deadline| unsafe {
        let shared = semaphore.cast::<u32>().add(SHARED).read() != 0;
        let attempt = || match capture(|| libc::sem_trywait(semaphore)) {
            Ok(_) => 0,
            Err(Errno::AGAIN) => libc::EBUSY,
            Err(errno) => errno.0,
        };
        match lock_wait::acquire(semaphore.addr(), Reason::Semaphore, deadline, || shared, attempt)
        {
            0 => Ok(0),
            status => Err(Errno(status)),
        }
    }))
}

shims! {
    unsafe extern "C" fn sem_wait(semaphore: *mut sem_t) -> c_int where (gate::parks()) {
        wait(semaphore, CLOCK_REALTIME, ptr::null())
    }

    unsafe extern "C" fn sem_timedwait(semaphore: *mut sem_t, time: *const timespec) -> c_int where (gate::parks()) {
        wait(semaphore, CLOCK_REALTIME, time)
    }

    unsafe extern "C" fn sem_clockwait(semaphore: *mut sem_t, clock: clockid_t, time: *const timespec) -> c_int
    where (gate::parks()) {
        wait(semaphore, clock, time)
    }

    unsafe extern "C" fn sem_post(semaphore: *mut sem_t) -> c_int {
        let status = original(semaphore);
        lock_wait::released(semaphore.addr(), 1);
        status
    }
}
