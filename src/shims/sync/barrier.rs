//! pthread barriers.
//!
//! A barrier has no "try" function for a fibre to use. So we implement private barriers ourselves,
//! for fibres and OS threads alike. A process-shared one is left to glibc.

use super::futex;
use crate::shims::interrupt;
use libc::{c_int, c_uint, pthread_barrier_t, pthread_barrierattr_t};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// glibc's layout, and after it one field of ours.
#[repr(C)]
struct Barrier {
    _entered: AtomicU32,
    rounds_completed: AtomicU32,
    count: u32,
    shared: u32,
    /// The callers that may still touch the barrier.
    inside: AtomicU32,
    arrivals: AtomicU64,
}

const _: () = assert!(size_of::<Barrier>() <= size_of::<pthread_barrier_t>());

/// # Safety
/// `barrier` must be initialised, and the reference not used once it may have been destroyed.
unsafe fn private<'a>(barrier: *mut pthread_barrier_t) -> Option<&'a Barrier> {
    // SAFETY: the barrier is initialised, and `Barrier` fits inside it.
    Some(unsafe { &*barrier.cast::<Barrier>() }).filter(|barrier| barrier.shared == 0)
}

impl Barrier {
    fn arrive(&self) -> c_int {
        let (arrival, count) =
            (self.arrivals.fetch_add(1, Ordering::AcqRel), u64::from(self.count));
        if arrival % count == count - 1 {
            self.rounds_completed.fetch_add(1, Ordering::Release);
            futex::wake_all(&self.rounds_completed);
            return libc::PTHREAD_BARRIER_SERIAL_THREAD;
        }
        loop {
            let completed = self.rounds_completed.load(Ordering::Acquire);
            if completed.wrapping_sub((arrival / count) as u32) as i32 > 0 {
                return 0;
            }
            futex::wait(&self.rounds_completed, completed);
        }
    }
}

shims! {
    unsafe extern "C" fn pthread_barrier_init(
        barrier: *mut pthread_barrier_t,
        attributes: *const pthread_barrierattr_t,
        count: c_uint,
    ) -> c_int {
        let status = real::pthread_barrier_init(barrier, attributes, count);
        if status == 0 {
            (&raw mut (*barrier.cast::<Barrier>()).arrivals).write(AtomicU64::new(0));
        }
        status
    }

    unsafe extern "C" fn pthread_barrier_wait(barrier: *mut pthread_barrier_t) -> c_int {
        let Some(barrier) = private(barrier) else { return interrupt::blocking_in_libc(|| original(barrier)) };
        let inside = &raw const barrier.inside;
        (*inside).fetch_add(1, Ordering::Relaxed);
        let status = barrier.arrive();
        if (*inside).fetch_sub(1, Ordering::Release) == 1 {
            futex::wake_all(inside);
        }
        status
    }

    unsafe extern "C" fn pthread_barrier_destroy(barrier: *mut pthread_barrier_t) -> c_int {
        let Some(barrier) = private(barrier) else { return real::pthread_barrier_destroy(barrier) };
        while let inside @ 1.. = barrier.inside.load(Ordering::Acquire) {
            futex::wait(&barrier.inside, inside);
        }
        0
    }
}
