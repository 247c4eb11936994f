//! pthread read-write locks.
//!
//! glibc cannot see a fibre that waits to write, since that only ever tries the lock. So a lock
//! that prefers writers counts such fibres in a word that glibc leaves unused, and the shims keep
//! new readers out while there are any.

use super::lock_wait;
use crate::scheduler::Reason;
use crate::shims::{deadline, interrupt};
use crate::sys::{fork, gate, glibc};
use libc::{CLOCK_REALTIME, c_int, clockid_t, pthread_rwlock_t, timespec};
use scopeguard::defer;
use std::ptr;
use std::sync::atomic::{AtomicU32, Ordering};

/// Words of `pthread_rwlock_t`.
const WAITING_WRITERS: usize = 4;
const WRITER: usize = 6;
const SHARED: usize = 7;
const PREFERENCE: usize = 12;

/// `PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP`. glibc takes the other kinds to prefer readers.
const PREFERS_WRITERS: u32 = 2;

/// Readers and writers wait under different keys: the lock's address plus this.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Write = 0,
    Read = 1,
}

/// # Safety
/// The lock must be initialised, and outlive the result.
unsafe fn word<'a>(lock: *mut pthread_rwlock_t, index: usize) -> &'a AtomicU32 {
    // SAFETY: the word is an aligned part of the lock.
    unsafe { AtomicU32::from_ptr(lock.cast::<u32>().add(index)) }
}

/// Whether a new reader must wait for a fibre that wants to write.
///
/// # Safety
/// The lock must be initialised.
unsafe fn has_waiting_writers(lock: *mut pthread_rwlock_t) -> bool {
    // SAFETY: the lock is initialised.
    unsafe { word(lock, WAITING_WRITERS) }.load(Ordering::SeqCst) > 0
        && !gate::blocks()
        && !fork::is_child()
}

fn wake_readers(lock: *mut pthread_rwlock_t) {
    lock_wait::released(lock.addr() + Access::Read as usize, usize::MAX);
}

/// # Safety
/// As for `pthread_rwlock_clockrdlock`, where `time` may be null. The caller must be a virtual
/// thread, or a reader that [`has_waiting_writers`].
unsafe fn lock(
    lock: *mut pthread_rwlock_t,
    access: Access,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the lock is initialised, and `time` is null or readable.
    unsafe {
        let Ok(deadline) = deadline::of_timed_call(clock, time) else { return libc::EINVAL };
        let read = |index| word(lock, index).load(Ordering::Relaxed);
        if read(WRITER) == glibc::get().own_thread_id() {
            return libc::EDEADLK;
        }
        let attempt = || match access {
            Access::Read => pthread_rwlock_tryrdlock(lock),
            Access::Write => libc::pthread_rwlock_trywrlock(lock),
        };
        let is_shared = read(SHARED) != 0;
        let acquire = || {
            lock_wait::acquire(
                lock.addr() + access as usize,
                Reason::Lock,
                deadline,
                || is_shared,
                attempt,
            )
        };
        if access == Access::Read || read(PREFERENCE) != PREFERS_WRITERS || is_shared {
            return acquire();
        }
        word(lock, WAITING_WRITERS).fetch_add(1, Ordering::SeqCst);
        defer! {
            word(lock, WAITING_WRITERS).fetch_sub(1, Ordering::SeqCst);
            if read(WRITER) != glibc::get().own_thread_id() {
                wake_readers(lock);
            }
        }
        acquire()
    }
}

/// Makes an OS thread's timed call for writing. If that gives up, it lets readers in without any
/// unlock.
fn waiting_in_glibc(lock: *mut pthread_rwlock_t, call: impl FnOnce() -> c_int) -> c_int {
    let status = interrupt::blocking_in_libc(call);
    if status != 0 {
        std::sync::atomic::fence(Ordering::SeqCst);
        wake_readers(lock);
    }
    status
}

shims! {
    unsafe extern "C" fn pthread_rwlock_rdlock(rwlock: *mut pthread_rwlock_t) -> c_int where (gate::parks() || has_waiting_writers(rwlock)) {
        lock(rwlock, Access::Read, CLOCK_REALTIME, ptr::null())
    }

    unsafe extern "C" fn pthread_rwlock_tryrdlock(rwlock: *mut pthread_rwlock_t) -> c_int where (has_waiting_writers(rwlock)) {
        libc::EBUSY
    }

    unsafe extern "C" fn pthread_rwlock_wrlock(rwlock: *mut pthread_rwlock_t) -> c_int where (gate::parks()) {
        lock(rwlock, Access::Write, CLOCK_REALTIME, ptr::null())
    }

    unsafe extern "C" fn pthread_rwlock_timedrdlock(rwlock: *mut pthread_rwlock_t, time: *const timespec) -> c_int
    where (gate::parks() || has_waiting_writers(rwlock)) {
        lock(rwlock, Access::Read, CLOCK_REALTIME, time)
    }

    unsafe extern "C" fn pthread_rwlock_timedwrlock(rwlock: *mut pthread_rwlock_t, time: *const timespec) -> c_int {
        if !gate::parks() {
            return waiting_in_glibc(rwlock, || original(rwlock, time));
        }
        lock(rwlock, Access::Write, CLOCK_REALTIME, time)
    }

    unsafe extern "C" fn pthread_rwlock_clockrdlock(rwlock: *mut pthread_rwlock_t, clock: clockid_t, time: *const timespec) -> c_int
    where (gate::parks() || has_waiting_writers(rwlock)) {
        lock(rwlock, Access::Read, clock, time)
    }

    unsafe extern "C" fn pthread_rwlock_clockwrlock(rwlock: *mut pthread_rwlock_t, clock: clockid_t, time: *const timespec) -> c_int {
        if !gate::parks() {
            return waiting_in_glibc(rwlock, || original(rwlock, clock, time));
        }
        lock(rwlock, Access::Write, clock, time)
    }

    unsafe extern "C" fn pthread_rwlock_unlock(rwlock: *mut pthread_rwlock_t) -> c_int {
        let is_writer = word(rwlock, WRITER).load(Ordering::Relaxed) != 0;
        let status = real::pthread_rwlock_unlock(rwlock);
        // glibc's last step may be a plain store, and `released` expects an atomic exchange.
        std::sync::atomic::fence(Ordering::SeqCst);
        lock_wait::released(rwlock.addr() + Access::Write as usize, 1);
        if is_writer {
            wake_readers(rwlock);
        }
        status
    }
}
