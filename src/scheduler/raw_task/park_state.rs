//! The word that decides who may run a task.
//!
//! | state      | the right to run belongs to | `wake`            | `publish`       |
//! |------------|-----------------------------|-------------------|-----------------|
//! | `AWAKE`    | a thread or a queue         | `NOTIFIED`        | `PARKED`        |
//! | `NOTIFIED` | a thread or a queue         | no change         | refused         |
//! | `PARKED`   | this word                   | `AWAKE`, takes it | does not happen |
//!
//! A `wake` that races with `publish` may leave `NOTIFIED` in place of `AWAKE` as it takes the
//! right. Either way, what that waker wrote reaches the task through the queue that it is put into.
//!
//! The task itself moves `NOTIFIED` back to `AWAKE`, and then looks at what it waits for. A waker
//! changes that first and this word second, so either the look sees the change or the next park is
//! refused. The host publishes `PARKED` only after the switch, so no waker can resume a stack that
//! is still in use.

use crate::sys::sync::{AtomicU32, Ordering};

const AWAKE: u32 = 0;
const NOTIFIED: u32 = 1;
const PARKED: u32 = 2;

#[repr(transparent)]
pub(crate) struct ParkState(AtomicU32);

impl ParkState {
    pub(crate) fn new() -> Self {
        Self(AtomicU32::new(AWAKE))
    }

    /// Any thread may call this. It returns true if the caller has gained the right to run the
    /// task, and must schedule it.
    #[inline]
    #[must_use]
    pub(crate) fn wake(&self) -> bool {
        // If the task parks between the two, it is left `NOTIFIED`, which costs it one more look.
        self.0.compare_exchange(PARKED, AWAKE, Ordering::AcqRel, Ordering::Relaxed).is_ok()
            || self.0.swap(NOTIFIED, Ordering::AcqRel) == PARKED
    }

    /// The running task calls this to use up a wake. It returns true if one had come.
    #[inline]
    pub(crate) fn take_wake(&self) -> bool {
        self.0.load(Ordering::Relaxed) == NOTIFIED
            && self.0.swap(AWAKE, Ordering::Acquire) == NOTIFIED
    }

    /// Gives up the right to run. If a wake has come, this returns false and the caller keeps that
    /// right.
    #[inline]
    #[must_use]
    pub(crate) fn publish(&self) -> bool {
        self.0.compare_exchange(AWAKE, PARKED, Ordering::Release, Ordering::Relaxed).is_ok()
    }

    /// Borrows the right to run from a parked task, so that a task dump can look at its stack. If
    /// this returns true, the caller must `publish` afterwards.
    #[must_use]
    pub(crate) fn borrow(&self) -> bool {
        self.0.compare_exchange(PARKED, AWAKE, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }
}
