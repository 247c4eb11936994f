//! Ending a wait.

use super::header::{Placement, Runnable, TaskRef};
use crate::sys::{fork, parker::ThreadParker};
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Runtime code to call in place of a wake. It must not block or unwind.
pub(crate) trait Notify: Send + Sync {
    fn notify(&self);
}

/// Wakes one task or thread. A wake that comes before the wait is kept. An extra wake is harmless,
/// because every waiter checks its condition again.
#[derive(Clone)]
pub(crate) enum Waker {
    Task(TaskRef),
    Thread(Arc<ThreadParker>),
    Callback(Arc<dyn Notify>),
}

impl Waker {
    /// Call this with no lock held, because an Unconfined task runs at once, inside the call.
    #[inline]
    pub(crate) fn wake(&self) {
        self.wake_to(Placement::Next);
    }

    /// Like [`wake`](Self::wake), with a choice of where a task is queued.
    #[inline]
    pub(crate) fn wake_to(&self, placement: Placement) {
        match self {
            // A forked child must not run copies of its parent's tasks.
            Self::Task(_) if fork::is_child() => {}
            Self::Task(task) => Runnable::wake(task, placement),
            Self::Thread(parker) => parker.unpark(),
            Self::Callback(callback) => callback.notify(),
        }
    }
}

/// The part of an intrusive node through which another thread ends its owner's wait. Wait queues,
/// timers and blocking jobs all use it.
///
/// The node usually lives on the waiter's stack, and the waiter may return as soon as it sees that
/// the wake is no longer pending. So the other thread must move the waker out first, and clear the
/// flag last.
#[derive(Default)]
pub(crate) struct PendingWake {
    /// While the wake is pending, this belongs to whoever holds the list that the node is in.
    waker: Cell<Option<Waker>>,
    is_pending: AtomicBool,
}

impl PendingWake {
    /// Stores the waker, before the node joins a list.
    #[inline]
    pub(crate) fn arm(&self, waker: Waker) {
        self.waker.set(Some(waker));
        self.is_pending.store(true, Ordering::Relaxed);
    }

    /// Once this is false, no other thread will touch the node again.
    #[inline]
    pub(crate) fn is_pending(&self) -> bool {
        self.is_pending.load(Ordering::Acquire)
    }

    /// A copy of the waker, for the holder of the list.
    pub(crate) fn waker(&self) -> Option<Waker> {
        let waker = self.waker.take();
        self.waker.set(waker.clone());
        waker
    }

    /// Ends the wait, and gives the waker, which the caller should wake once it holds no lock.
    ///
    /// # Safety
    /// The wake must be pending, and the caller must have taken the node out of its list. The node
    /// may be freed at any moment after the call, which is why this takes a pointer and not a
    /// reference.
    #[inline]
    pub(crate) unsafe fn take(this: *const Self) -> Option<Waker> {
        // SAFETY: the owner keeps the node alive until it sees the store, which is our last access.
        unsafe {
            let waker = (*this).waker.take();
            (*this).is_pending.store(false, Ordering::Release);
            waker
        }
    }
}
