//! pthread condition variables. Fibres wait in the wait table, and OS threads in glibc.

use super::mutex::{self, unlocking_unseen};
use crate::scheduler::Reason;
use crate::scheduler::wait_table::{self, ANY, Target, WaitResult};
use crate::shims::{deadline, interrupt, result::conclude};
use crate::sys::{gate, loader};
use libc::{c_int, clockid_t, pthread_cond_t, pthread_mutex_t, timespec};
use std::ptr;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering, fence};

const SHARED: u32 = 1;
const MONOTONIC: u32 = 2;

/// The word that holds a condition variable's attributes. It has moved between versions of glibc,
/// so it is found by making one.
///
/// # Safety
/// `cond` must be initialised.
unsafe fn attributes(cond: *mut pthread_cond_t) -> u32 {
    const WORDS: usize = size_of::<pthread_cond_t>() / 4;
    static INDEX: AtomicUsize = AtomicUsize::new(WORDS);
    // SAFETY: the sample and its attributes are ours, and the index lies inside the structure.
    unsafe {
        if INDEX.load(Ordering::Relaxed) == WORDS {
            let (mut attributes, mut sample) = (std::mem::zeroed(), std::mem::zeroed());
            libc::pthread_condattr_init(&mut attributes);
            libc::pthread_condattr_setclock(&mut attributes, libc::CLOCK_MONOTONIC);
            libc::pthread_condattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_cond_init(&mut sample, &attributes);
            let words = std::mem::transmute::<pthread_cond_t, [u32; WORDS]>(sample);
            // With an unknown layout all count as shared, and are left to glibc.
            let Some(index) = words.iter().position(|&word| word == SHARED | MONOTONIC) else {
                return SHARED;
            };
            INDEX.store(index, Ordering::Relaxed);
        }
        AtomicU32::from_ptr(cond.cast::<u32>().add(INDEX.load(Ordering::Relaxed)))
            .load(Ordering::Relaxed)
    }
}

/// Waits as a fibre if it can, and otherwise through `in_glibc`.
///
/// # Safety
/// As for `pthread_cond_clockwait`, where `time` may be null, and no `clock` means the variable's.
unsafe fn wait(
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    (clock, time): (Option<clockid_t>, *const timespec),
    in_glibc: impl FnOnce() -> c_int,
) -> c_int {
    // SAFETY: the variable and the mutex are initialised, and `time` is null or readable.
    unsafe {
        if mutex::needs_kernel_id(mutex) {
            return mutex::with_kernel_id(|| unlocking_unseen(mutex, in_glibc));
        }
        // Another process signals a shared one only through the kernel, and so does a library that
        // misses the shims.
        if !gate::parks() || attributes(cond) & SHARED != 0 || loader::has_deep_binding() {
            return interrupt::blocking_in_libc(|| unlocking_unseen(mutex, in_glibc));
        }
        interrupt::cancellation_point();
        let own_clock = if attributes(cond) & MONOTONIC != 0 {
            libc::CLOCK_MONOTONIC
        } else {
            libc::CLOCK_REALTIME
        };
        let Ok(deadline) = deadline::of_timed_call(clock.unwrap_or(own_clock), time) else {
            return libc::EINVAL;
        };
        let mut unlocked = 0;
        let unlock = || {
            unlocked = mutex::pthread_mutex_unlock(mutex);
            unlocked == 0
        };
        let target = Target::new(cond.addr());
        let outcome = interrupt::wait_on_address(target, Reason::Condition, deadline, None, unlock);
        if unlocked != 0 {
            return unlocked;
        }
        // A thread that is cancelled has the mutex again before it exits.
        match (mutex::pthread_mutex_lock(mutex), outcome) {
            (_, Err(errno)) => conclude(errno).0,
            (0, Ok(WaitResult::NotWoken)) if deadline.has_passed() => libc::ETIMEDOUT,
            (status, _) => status,
        }
    }
}

fn wake_fibres(cond: *mut pthread_cond_t, most: usize) {
    fence(Ordering::SeqCst);
    wait_table::wake(cond.addr(), ANY, most);
}

shims! {
    // The other shims also get the callers that ask for glibc's condition variables of 2002, and
    // use today's kind. So these two must as well.
    unsafe extern "C" fn pthread_cond_init(cond: *mut pthread_cond_t, attributes: *const libc::pthread_condattr_t) -> c_int {
        original(cond, attributes)
    }

    unsafe extern "C" fn pthread_cond_destroy(cond: *mut pthread_cond_t) -> c_int {
        original(cond)
    }

    unsafe extern "C" fn pthread_cond_wait(cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t) -> c_int {
        wait(cond, mutex, (None, ptr::null()), || real::pthread_cond_wait(cond, mutex))
    }

    unsafe extern "C" fn pthread_cond_timedwait(cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t, time: *const timespec) -> c_int {
        wait(cond, mutex, (None, time), || real::pthread_cond_timedwait(cond, mutex, time))
    }

    unsafe extern "C" fn pthread_cond_clockwait(
        cond: *mut pthread_cond_t,
        mutex: *mut pthread_mutex_t,
        clock: clockid_t,
        time: *const timespec,
    ) -> c_int {
        wait(cond, mutex, (Some(clock), time), || real::pthread_cond_clockwait(cond, mutex, clock, time))
    }

    // glibc goes first, since a fibre that wakes may destroy the variable. With both kinds waiting,
    // one of each wakes, which POSIX allows.
    unsafe extern "C" fn pthread_cond_signal(cond: *mut pthread_cond_t) -> c_int {
        let status = original(cond);
        wake_fibres(cond, 1);
        status
    }

    unsafe extern "C" fn pthread_cond_broadcast(cond: *mut pthread_cond_t) -> c_int {
        let status = original(cond);
        wake_fibres(cond, usize::MAX);
        status
    }

}
