//! The tree that cancellation travels down. Its nodes are tasks, scopes and timeouts.

use crate::dispatcher::withdraw;
use crate::scheduler::{Header, Notify, Waker};
use crate::sys::{Lock, moment::Moment};
use slab::Slab;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

/// A token with room for more children than this gives it back when the last one leaves.
const RETAINED_CAPACITY: usize = 1024;

/// Something that has a place in the tree.
pub(crate) trait Cancellable: Send + Sync {
    fn token(&self) -> &CancelToken;

    /// The task, if it is one.
    fn task(&self) -> Option<&Header> {
        None
    }

    /// Cancels this node and all below it.
    fn cancel(&self) {
        self.token().cancel();
        if let Some(task) = self.task() {
            withdraw(task);
        }
    }
}

/// Something that the code under a token has done.
#[derive(Clone, Copy)]
pub(crate) enum Mark {
    SawCancellation = 1,
    MovedItem = 2,
}

#[derive(Default)]
pub(crate) struct CancelToken {
    /// Set under the lock, and never cleared.
    cancelled: AtomicBool,
    /// Whether the waiter is the task's own waker, left there between its waits. Only it uses this.
    has_standing_waiter: AtomicBool,
    marks: AtomicU8,
    links: Lock<Links>,
}

#[derive(Default)]
struct Links {
    children: Slab<Arc<dyn Cancellable>>,
    /// The one task whose innermost frame has this token.
    waiter: Option<Waker>,
}

impl CancelToken {
    #[inline]
    pub(crate) fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Acquire)
    }

    #[inline]
    pub(crate) fn has(&self, mark: Mark) -> bool {
        self.marks.load(Ordering::Relaxed) & mark as u8 != 0
    }

    #[inline]
    pub(crate) fn note(&self, mark: Mark) {
        if !self.has(mark) {
            self.marks.fetch_or(mark as u8, Ordering::Relaxed);
        }
    }

    /// Takes over the marks of a child that has ended, but not those of a cancellation that was its
    /// alone.
    #[inline]
    pub(crate) fn inherit(&self, child: &Self) {
        if child.has(Mark::MovedItem) {
            self.note(Mark::MovedItem);
        }
        if child.has(Mark::SawCancellation) && self.is_cancelled() {
            self.note(Mark::SawCancellation);
        }
    }

    /// Cancels this token and all below it, without recursion.
    pub(crate) fn cancel(&self) {
        let (mut pending, mut waiters, mut tasks) = (Vec::new(), Vec::new(), Vec::new());
        self.mark(&mut pending, &mut waiters);
        while let Some(node) = pending.pop() {
            node.token().mark(&mut pending, &mut waiters);
            tasks.extend(node.task().is_some().then_some(node));
        }
        // Only now, so that no child whose turn has not come can see a sibling's reaction first.
        for waker in &waiters {
            waker.wake();
        }
        for task in tasks.iter().filter_map(|node| node.task()) {
            withdraw(task);
        }
    }

    fn mark(&self, pending: &mut Vec<Arc<dyn Cancellable>>, waiters: &mut Vec<Waker>) {
        let mut links = self.links.lock();
        if !self.cancelled.swap(true, Ordering::AcqRel) {
            pending.extend(links.children.iter().rev().map(|(_, child)| child.clone()));
            waiters.extend(links.waiter.take());
        }
    }

    /// Adds a child that is new, and returns the key to remove it by.
    pub(crate) fn attach(&self, child: Arc<dyn Cancellable>) -> usize {
        let mut links = self.links.lock();
        if self.is_cancelled() {
            child.token().cancelled.store(true, Ordering::Release);
        }
        links.children.insert(child)
    }

    pub(crate) fn detach(&self, key: usize) {
        let mut links = self.links.lock();
        let child = links.children.remove(key);
        if links.children.is_empty() && links.children.capacity() > RETAINED_CAPACITY {
            links.children = Slab::new();
        }
        drop(links);
        drop(child);
    }

    /// Makes cancellation wake the task from now on, which spares its later waits the lock.
    #[inline]
    pub(crate) fn keep_waiter(&self, waker: impl FnOnce() -> Waker) {
        if !self.has_standing_waiter.load(Ordering::Relaxed) {
            self.has_standing_waiter.store(true, Ordering::Relaxed);
            self.replace_waiter(Some(waker()));
        }
    }

    /// Once the frame with this token has ended: lets go of the task, which may hold the token in
    /// turn.
    #[inline]
    pub(crate) fn release_waiter(&self) {
        if self.has_standing_waiter.load(Ordering::Relaxed) {
            self.replace_waiter(None);
        }
    }

    /// Sets or clears the waker that cancellation wakes, and returns the one before.
    #[inline]
    pub(crate) fn replace_waiter(&self, waker: Option<Waker>) -> Option<Waker> {
        std::mem::replace(&mut self.links.lock().waiter, waker)
    }
}

/// A token that is cancelled at a certain time.
pub(crate) struct TimeoutToken {
    pub(crate) token: CancelToken,
    /// `NEVER` in virtual time.
    pub(crate) due: Moment,
    has_fired: AtomicBool,
}

impl TimeoutToken {
    pub(crate) fn new(due: Moment) -> Self {
        Self { token: CancelToken::default(), due, has_fired: AtomicBool::new(false) }
    }

    pub(crate) fn has_fired(&self) -> bool {
        self.has_fired.load(Ordering::Acquire)
    }

    /// For a caller that will not rely on the timer, which may be a little late.
    pub(crate) fn fire_if_due(&self) {
        if self.due.has_passed() {
            self.notify();
        }
    }
}

impl Cancellable for TimeoutToken {
    fn token(&self) -> &CancelToken {
        &self.token
    }
}

impl Notify for TimeoutToken {
    fn notify(&self) {
        self.has_fired.store(true, Ordering::Release);
        self.token.cancel();
    }
}
