//! pthread read-write locks.

use super::lock_wait;
use crate::scheduler::Reason;
use crate::shims::deadline;
use crate::sys::{gate, glibc};
use libc::{CLOCK_REALTIME, c_int, clockid_t, pthread_rwlock_t, timespec};
use std::ptr;
use std::sync::atomic::{AtomicU32, Ordering};

/// Words of `pthread_rwlock_t`.
const WRITER: usize = 6;
const SHARED: usize = 7;
const PREFERENCE: usize = 12;

/// Readers and writers wait under different keys: the lock's address plus this.
#[derive(Clone, Copy)]
enum Access {
    Write = 0,
    Read = 1,
}

/// # Safety
/// As for `pthread_rwlock_clockrdlock`, where `time` may be null. The caller must be a virtual
/// thread.
unsafe fn lock(
    lock: *mut pthread_rwlock_t,
    access: Access,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the lock is initialised, the words are aligned parts of it, and `time` is null or
    // readable.
    unsafe {
        let Ok(deadline) = deadline::of_timed_call(clock, time) else { return libc::EINVAL };
        let word =
            |index| AtomicU32::from_ptr(lock.cast::<u32>().add(index)).load(Ordering::Relaxed);
        if word(WRITER) == glibc::get().own_thread_id() {
            return libc::EDEADLK;
        }
        // If the lock prefers writers, a writer that times out lets readers in without any unlock.
        let unseen = || word(SHARED) != 0 || word(PREFERENCE) != 0;
        lock_wait::acquire(lock.addr() + access as usize, Reason::Lock, deadline, unseen, || {
            match access {
                Access::Read => libc::pthread_rwlock_tryrdlock(lock),
                Access::Write => libc::pthread_rwlock_trywrlock(lock),
            }
        })
    }
}

shims! {
    unsafe extern "C" fn pthread_rwlock_rdlock(rwlock: *mut pthread_rwlock_t) -> c_int where (gate::parks()) {
        lock(rwlock, Access::Read, CLOCK_REALTIME, ptr::null())
    }

    unsafe extern "C" fn pthread_rwlock_wrlock(rwlock: *mut pthread_rwlock_t) -> c_int where (gate::parks()) {
        lock(rwlock, Access::Write, CLOCK_REALTIME, ptr::null())
    }

    unsafe extern "C" fn pthread_rwlock_timedrdlock(rwlock: *mut pthread_rwlock_t, time: *const timespec) -> c_int
    where (gate::parks()) {
        lock(rwlock, Access::Read, CLOCK_REALTIME, time)
    }

    unsafe extern "C" fn pthread_rwlock_timedwrlock(rwlock: *mut pthread_rwlock_t, time: *const timespec) -> c_int
    where (gate::parks()) {
        lock(rwlock, Access::Write, CLOCK_REALTIME, time)
    }

    unsafe extern "C" fn pthread_rwlock_clockrdlock(rwlock: *mut pthread_rwlock_t, clock: clockid_t, time: *const timespec) -> c_int
    where (gate::parks()) {
        lock(rwlock, Access::Read, clock, time)
    }

    unsafe extern "C" fn pthread_rwlock_clockwrlock(rwlock: *mut pthread_rwlock_t, clock: clockid_t, time: *const timespec) -> c_int
    where (gate::parks()) {
        lock(rwlock, Access::Write, clock, time)
    }

    unsafe extern "C" fn pthread_rwlock_unlock(rwlock: *mut pthread_rwlock_t) -> c_int {
        let status = real::pthread_rwlock_unlock(rwlock);
        // glibc's last step may be a plain store, and `released` expects an atomic exchange.
        std::sync::atomic::fence(Ordering::SeqCst);
        lock_wait::released(rwlock.addr() + Access::Write as usize, 1);
        lock_wait::released(rwlock.addr() + Access::Read as usize, usize::MAX);
        status
    }
}
