//! Tells `join_all` whenever a task that any `join_all` waits for has ended without a value.
//!
//! `join_all` must return as soon as any of its tasks fails. Putting a waiter on each of 100,000
//! tasks would cost half as much as spawning them. Failures are rare, so it waits here instead, and
//! watches its tasks one by one only after some failure has woken it.

use crate::scheduler::{WaitQueue, Waiter};
use crate::sys::fork;
use std::num::NonZero;
use std::sync::atomic::{AtomicU64, Ordering};

static RANKS: AtomicU64 = AtomicU64::new(0);
static WAITERS: WaitQueue = WaitQueue::new();

/// A task's place among all the tasks that have failed, by which `join_all` finds its first
/// failure.
#[derive(Default)]
pub(crate) struct Rank(AtomicU64);

impl Rank {
    /// `None` unless the task has failed.
    #[inline]
    pub(crate) fn get(&self) -> Option<NonZero<u64>> {
        NonZero::new(self.0.load(Ordering::Acquire))
    }

    #[cold]
    pub(crate) fn take_next(&self) {
        self.0.store(RANKS.fetch_add(1, Ordering::Relaxed) + 1, Ordering::Release);
    }
}

/// Wakes every waiter. Call it after a task that has a rank has ended.
#[cold]
pub(super) fn announce() {
    // In a forked child the queue's lock may be held by a thread that the child does not have.
    if !fork::is_child() {
        WAITERS.wake_all(());
    }
}

/// A waiter that the next failure takes out of its queue.
pub(super) fn waiter() -> Waiter<'static> {
    Waiter::new(&WAITERS, (), ())
}
