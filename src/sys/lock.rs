//! The lock of code that a shim can reach.
//!
//! It blocks the OS thread and never parks, so hold it briefly and run no user code under it. The
//! gate is closed while it is held.

use super::moment::Moment;
use super::{futex, gate};
use parking_lot::lock_api;
use std::sync::atomic::{AtomicU32, Ordering};

pub(crate) type Lock<T> = lock_api::Mutex<RawLock, T>;
pub(crate) type LockGuard<'a, T> = lock_api::MutexGuard<'a, RawLock, T>;

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;
const SPINS: u32 = 100;

static SLEEPERS: AtomicU32 = AtomicU32::new(0);

/// Whether any thread sleeps on one of these locks, most likely because its holder has lost the
/// CPU.
pub(crate) fn has_sleepers() -> bool {
    SLEEPERS.load(Ordering::Relaxed) > 0
}

/// A futex word with the same three states as glibc's internal locks.
#[repr(transparent)]
pub(crate) struct RawLock(AtomicU32);

impl RawLock {
    #[inline]
    fn try_acquire(&self) -> bool {
        self.0.compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    #[cold]
    fn acquire_contended(&self) {
        for _ in 0..SPINS {
            if self.0.load(Ordering::Relaxed) == FREE && self.try_acquire() {
                return;
            }
            std::hint::spin_loop();
        }
        while self.0.swap(CONTENDED, Ordering::Acquire) != FREE {
            SLEEPERS.fetch_add(1, Ordering::Relaxed);
            futex::wait(&self.0, CONTENDED, Moment::NEVER);
            SLEEPERS.fetch_sub(1, Ordering::Relaxed);
        }
    }
}

// SAFETY: only the caller that moves the word away from FREE holds the lock.
unsafe impl lock_api::RawMutex for RawLock {
    const INIT: Self = Self(AtomicU32::new(FREE));

    type Guard = gate::Closed;

    #[inline]
    fn lock(&self) -> gate::Closed {
        let closed = gate::close();
        if !self.try_acquire() {
            self.acquire_contended();
        }
        closed
    }

    #[inline]
    fn try_lock(&self) -> Option<gate::Closed> {
        let closed = gate::close();
        self.try_acquire().then_some(closed)
    }

    #[inline]
    unsafe fn unlock(&self, _closed: gate::Closed) {
        let word = &raw const self.0;
        if self.0.swap(FREE, Ordering::Release) == CONTENDED {
            futex::wake_one(word);
        }
    }

    fn is_locked(&self) -> bool {
        self.0.load(Ordering::Relaxed) != FREE
    }
}
