//! pthread mutexes, spin locks, and the locks of `FILE`s.

use super::lock_wait;
use crate::scheduler::{Awaited, Awaiting, Deadline, Reason};
use crate::shims::{deadline, deadline::is_for_timed_calls, pinning, time};
use crate::signal::handler;
use crate::sys::loader::{MUTEX_KIND, MUTEX_OWNER};
use crate::sys::{gate, glibc, host, kernel, safe_point};
use libc::{FILE, c_int, clockid_t, pthread_mutex_t, pthread_spinlock_t, timespec};
use scopeguard::defer;
use std::ptr;
use std::sync::atomic::{AtomicU32, Ordering};

const TYPE_BITS: u32 = 3;
/// The flags of a mutex that the kernel or another process may release: robust and process-shared.
const INVOLVES_OTHERS: u32 = 16 | 128;
/// The flags of a mutex that inherits or protects a priority.
const CHANGES_PRIORITY: u32 = 32 | 64;

/// How many OS threads are in glibc's own `pthread_cond_wait`, hashed by their mutex and their id.
/// That function unlocks the mutex without passing through our shim, so it wakes no fibre.
static UNSEEN_UNLOCKERS: [AtomicU32; 1021] = [const { AtomicU32::new(0) }; _];

/// # Safety
/// The mutex must be initialised.
unsafe fn owner_of(mutex: *mut pthread_mutex_t) -> u32 {
    // SAFETY: the word is an aligned part of the mutex.
    unsafe { AtomicU32::from_ptr(mutex.cast::<u32>().add(MUTEX_OWNER)) }.load(Ordering::Relaxed)
}

fn unseen_unlockers(mutex: *mut pthread_mutex_t, owner: u32) -> &'static AtomicU32 {
    &UNSEEN_UNLOCKERS[mutex.addr().wrapping_add(owner as usize) % UNSEEN_UNLOCKERS.len()]
}

/// Runs a call inside which glibc unlocks `mutex`. Until it has, the fibres that want it poll.
///
/// # Safety
/// The mutex must be initialised.
pub(super) unsafe fn unlocking_unseen<R>(
    mutex: *mut pthread_mutex_t,
    call: impl FnOnce() -> R,
) -> R {
    // SAFETY: the mutex is initialised.
    let count = unseen_unlockers(mutex, unsafe { owner_of(mutex) });
    count.fetch_add(1, Ordering::SeqCst);
    lock_wait::released(mutex.addr(), 1);
    // `pthread_cancel` may unwind out of the call, so the count needs a guard.
    defer!(count.fetch_sub(1, Ordering::SeqCst););
    call()
}

/// Whether the caller is a fibre, and the kernel must know the owner of this mutex.
///
/// # Safety
/// The mutex must be initialised.
#[inline]
pub(super) unsafe fn needs_kernel_id(mutex: *mut pthread_mutex_t) -> bool {
    if host::home().is_none() {
        return false;
    }
    // SAFETY: the word is an aligned part of the mutex.
    let word = unsafe { AtomicU32::from_ptr(mutex.cast::<u32>().add(MUTEX_KIND)) };
    // A mutex that has been destroyed has every bit set.
    let kind = word.load(Ordering::Relaxed);
    kind & CHANGES_PRIORITY != 0 && kind != u32::MAX
}

/// Pins the caller, and makes a call on a priority mutex with the kernel's id in the caller's
/// descriptor. The id does not stay there, because other locks have recorded the made-up one.
#[cold]
pub(super) fn with_kernel_id(call: impl FnOnce() -> c_int) -> c_int {
    if let Err(errno) = pinning::pin("a priority mutex") {
        return errno.0;
    }
    let _stays_on_thread = safe_point::disable();
    let made_up = glibc::get().replace_own_thread_id(kernel::thread_id());
    defer!(glibc::get().replace_own_thread_id(made_up););
    call()
}

/// # Safety
/// As for `pthread_mutex_clocklock`, where `time` may be null. The caller must be a virtual thread.
unsafe fn lock(mutex: *mut pthread_mutex_t, clock: clockid_t, time: *const timespec) -> c_int {
    // SAFETY: the mutex is initialised, the words are aligned parts of it, and `time` is null or
    // readable.
    unsafe {
        let attempt = || try_lock(mutex);
        let status = attempt();
        if status != libc::EBUSY {
            return status;
        }
        let word =
            |index| AtomicU32::from_ptr(mutex.cast::<u32>().add(index)).load(Ordering::Relaxed);
        let kind = word(MUTEX_KIND);
        if kind & TYPE_BITS == libc::PTHREAD_MUTEX_ERRORCHECK as u32
            && word(MUTEX_OWNER) == glibc::get().own_thread_id()
        {
            return libc::EDEADLK;
        }
        let unseen = || {
            // glibc clears the owner just before it unlocks.
            let owner = owner_of(mutex);
            kind & INVOLVES_OTHERS != 0
                || owner == 0
                || unseen_unlockers(mutex, owner).load(Ordering::SeqCst) > 0
        };
        let _awaiting = (time.is_null() && kind & INVOLVES_OTHERS == 0)
            .then(|| Awaiting::blocking(Awaited::PthreadMutex(mutex.expose_provenance())));
        match deadline::of_timed_call(clock, time) {
            Ok(deadline) => {
                lock_wait::acquire(mutex.addr(), Reason::Lock, deadline, unseen, attempt)
            }
            Err(errno) => errno.0,
        }
    }
}

/// Tries the mutex, and counts it among those that put a preemption off.
#[inline]
unsafe fn try_lock(mutex: *mut pthread_mutex_t) -> c_int {
    safe_point::note_lock();
    // SAFETY: the caller has passed a valid mutex.
    let status = unsafe { real::pthread_mutex_trylock(mutex) };
    if status != 0 && status != libc::EOWNERDEAD {
        safe_point::note_unlock();
    }
    status
}

unsafe extern "C" {
    fn ftrylockfile(file: *mut FILE) -> c_int;
}

shims! {
    unsafe extern "C" fn pthread_mutex_lock(mutex: *mut pthread_mutex_t) -> c_int where (gate::parks() || needs_kernel_id(mutex)) {
        if needs_kernel_id(mutex) {
            return with_kernel_id(|| original(mutex));
        }
        lock(mutex, libc::CLOCK_REALTIME, ptr::null())
    }

    unsafe extern "C" fn pthread_mutex_trylock(mutex: *mut pthread_mutex_t) -> c_int where (gate::parks() || needs_kernel_id(mutex)) {
        if needs_kernel_id(mutex) {
            return with_kernel_id(|| original(mutex));
        }
        try_lock(mutex)
    }

    unsafe extern "C" fn pthread_mutex_timedlock(mutex: *mut pthread_mutex_t, time: *const timespec) -> c_int
    where (gate::parks() || needs_kernel_id(mutex)) {
        if needs_kernel_id(mutex) {
            return with_kernel_id(|| original(mutex, time));
        }
        lock(mutex, libc::CLOCK_REALTIME, time)
    }

    unsafe extern "C" fn pthread_mutex_clocklock(mutex: *mut pthread_mutex_t, clock: clockid_t, time: *const timespec) -> c_int
    where (gate::parks() && is_for_timed_calls(clock) || needs_kernel_id(mutex)) {
        if needs_kernel_id(mutex) {
            return with_kernel_id(|| original(mutex, clock, time));
        }
        lock(mutex, clock, time)
    }

    unsafe extern "C" fn pthread_mutex_unlock(mutex: *mut pthread_mutex_t) -> c_int {
        if needs_kernel_id(mutex) {
            return with_kernel_id(|| original(mutex));
        }
        let status = original(mutex);
        lock_wait::released(mutex.addr(), 1);
        if !gate::is_closed() {
            safe_point::note_unlock();
        }
        status
    }

    unsafe extern "C" fn pthread_spin_lock(lock: *mut pthread_spinlock_t) -> c_int where (gate::parks()) {
        while libc::pthread_spin_trylock(lock) != 0 {
            time::yield_turn();
            handler::run_deferred();
        }
        0
    }

    unsafe extern "C" fn flockfile(file: *mut FILE) where (gate::parks()) {
        let attempt = || if ftrylockfile(file) == 0 { 0 } else { libc::EBUSY };
        // Every stdio function releases this lock without passing through our shim.
        lock_wait::acquire(file.addr(), Reason::Lock, Deadline::NEVER, || true, attempt);
        safe_point::note_lock();
    }

    unsafe extern "C" fn funlockfile(file: *mut FILE) {
        real::funlockfile(file);
        lock_wait::released(file.addr(), 1);
        safe_point::note_unlock();
    }
}
