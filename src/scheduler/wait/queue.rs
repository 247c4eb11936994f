//! The wait queue. Channels, joins, scopes, flows, futexes and libc's locks all keep their waiters
//! in one of these.
//!
//! The queue is intrusive: each [`Waiter`] is a node that its owner keeps, usually on its stack. So
//! waiting allocates nothing, which matters because the lock that a task waits for may be the
//! allocator's own.
//!
//! ```text
//!  new --enqueue--> queued --a waker pops it, or its owner leaves or drops it--> not queued
//! ```
//!
//! A waiter has a *key*, and waiters with the same key are served first in, first out. The queue
//! lists only the first waiter for each key, and that waiter lists the others. So a crowd that
//! waits under one key does not slow a search for another key. Go's `semaRoot` has the same shape.
//! Most queues need only one key, and use `()`.
//!
//! To miss no wake, a waiter must enqueue itself *before* it checks its condition, and a waker must
//! change the condition before it looks at the queue. Alternatively, both can hold some other lock
//! while they do so.

use crate::arch;
use crate::scheduler::raw_task::{PendingWake, Waker};
use crate::sys::Lock;
use crate::sys::list::{List, Node};
use std::cell::UnsafeCell;
use std::marker::{PhantomData, PhantomPinned};
use std::pin::Pin;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, Ordering};

/// Waiters, each with a key `K` and a value `T`. A waker may read or change the value.
pub(crate) struct WaitQueue<K = (), T = ()> {
    /// It changes only under the lock, but can be read without it.
    len: AtomicU32,
    /// The first waiter for each key.
    heads: Lock<List<Entry<K, T>>>,
    /// Keys and values are used from other threads, so the queue is `Sync` only if they are `Send`.
    contents: PhantomData<Lock<(K, T)>>,
}

/// While it is queued, an entry belongs to the holder of the queue's lock.
struct Entry<K, T> {
    key: K,
    value: UnsafeCell<T>,
    /// In the first waiter for a key, the later waiters for that key. Empty in the others.
    followers: UnsafeCell<List<Self>>,
    wake: PendingWake,
}

impl<K: Copy + PartialEq, T> WaitQueue<K, T> {
    pub(crate) const fn new() -> Self {
        Self { len: AtomicU32::new(0), heads: Lock::new(List::new()), contents: PhantomData }
    }

    /// How many wait, under any key. It takes no lock, so a waker that relies on a zero must first
    /// have fenced, or hold a lock under which the waiters enqueue.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed) as usize
    }

    /// Takes out the oldest waiter with this key whose value `accept` accepts, and returns its
    /// waker. `accept` runs under the queue's lock.
    #[inline]
    pub(crate) fn pop(&self, key: K, mut accept: impl FnMut(&mut T) -> bool) -> Option<Waker> {
        let mut heads = self.heads.lock();
        // SAFETY: we hold the lock, so the queued entries and their values are ours.
        let entry = in_order(&heads, key).find(|entry| accept(unsafe { &mut *entry.value.get() }));
        // SAFETY: the entry has just been found in this queue, which is still locked.
        unsafe { self.remove(NonNull::from(entry?), &mut heads) }
    }

    /// Wakes all who wait with this key now. Some who come meanwhile may be woken too.
    pub(crate) fn wake_all(&self, key: K) {
        let locked = self.heads.lock();
        // Without a bound, waiters that come straight back could keep us here for ever.
        let most = self.len();
        drop(locked);
        for _ in 0..most {
            let Some(waker) = self.pop(key, |_| true) else { return };
            waker.wake();
        }
    }

    /// Shows `f` the values with this key, oldest first, until it gives something.
    pub(crate) fn find_map<R>(&self, key: K, mut f: impl FnMut(&T) -> Option<R>) -> Option<R> {
        // SAFETY: we hold the lock, so the queued entries and their values are ours.
        in_order(&self.heads.lock(), key).find_map(|entry| f(unsafe { &*entry.value.get() }))
    }

    /// The waker of the oldest waiter with this key, which stays in the queue.
    pub(crate) fn first_waker(&self, key: K) -> Option<Waker> {
        head(&self.heads.lock(), key)?.wake.waker()
    }

    /// Each key that has a waiter.
    pub(crate) fn keys(&self) -> Vec<K> {
        self.heads.lock().iter().map(|head| head.key).collect()
    }

    /// Unlinks an entry, ends its wait, and returns its waker.
    ///
    /// # Safety
    /// `heads` must be this queue's locked list, and the entry must be queued in it.
    #[inline]
    unsafe fn remove(
        &self,
        entry: NonNull<Node<Entry<K, T>>>,
        heads: &mut List<Entry<K, T>>,
    ) -> Option<Waker> {
        self.len.store(self.len() as u32 - 1, Ordering::Relaxed);
        // SAFETY: a queued entry is alive, and is either its key's head or in that head's list of
        // followers. The lock makes those lists ours. We do not touch the entry after `take`.
        unsafe {
            let entry = entry.as_ref();
            let head = head(heads, entry.key).expect("the entry is queued");
            let followers = &mut *head.followers.get();
            if ptr::eq(head, entry) {
                heads.remove(entry);
                if let Some(successor) = followers.pop() {
                    *successor.as_ref().followers.get() = std::mem::take(followers);
                    heads.push(successor.as_ref());
                }
            } else {
                followers.remove(entry);
            }
            PendingWake::take(&raw const entry.wake)
        }
    }
}

#[inline]
fn head<K: PartialEq, T>(heads: &List<Entry<K, T>>, key: K) -> Option<&Node<Entry<K, T>>> {
    heads.iter().find(|head| head.key == key)
}

/// The entries with this key, oldest first.
#[inline]
fn in_order<K: PartialEq, T>(
    heads: &List<Entry<K, T>>,
    key: K,
) -> impl Iterator<Item = &Node<Entry<K, T>>> {
    let head = head(heads, key);
    // SAFETY: a borrow of `heads` shows that the lock is held, so the followers cannot change.
    let followers = head.map(|head| unsafe { &*head.followers.get() });
    head.into_iter().chain(followers.into_iter().flat_map(List::iter))
}

/// One place in a [`WaitQueue`]. Dropping it leaves the queue.
pub(crate) struct Waiter<'queue, K: Copy + PartialEq = (), T = ()> {
    queue: &'queue WaitQueue<K, T>,
    entry: Node<Entry<K, T>>,
    /// The queue points to the entry. Pinning promises that `drop` runs before its memory is
    /// reused.
    _pinned: PhantomPinned,
}

// SAFETY: the owner reaches the entry's cells only under the queue's lock, or with `&mut` access
// once the entry has left the queue.
unsafe impl<K: Copy + PartialEq + Send, T: Send> Send for Waiter<'_, K, T> {}
// SAFETY: as above. The key is only ever copied.
unsafe impl<K: Copy + PartialEq + Send + Sync, T: Send> Sync for Waiter<'_, K, T> {}

impl<'queue, K: Copy + PartialEq, T> Waiter<'queue, K, T> {
    #[inline]
    pub(crate) fn new(queue: &'queue WaitQueue<K, T>, key: K, value: T) -> Self {
        let entry = Entry {
            key,
            value: UnsafeCell::new(value),
            followers: UnsafeCell::new(List::new()),
            wake: PendingWake::default(),
        };
        Self { queue, entry: Node::new(entry), _pinned: PhantomPinned }
    }

    /// Joins the back of the queue. This is a full fence, so the caller may check its condition
    /// next.
    ///
    /// # Panics
    /// If the waiter is queued already.
    #[inline]
    pub(crate) fn enqueue(self: Pin<&mut Self>, waker: Waker) {
        assert!(!self.is_queued(), "a waiter has one place in its queue");
        self.entry.wake.arm(waker);
        let mut heads = self.queue.heads.lock();
        // SAFETY: the entry is in no list and is pinned, and `drop` takes it out again. The lock
        // makes the head's list of followers ours.
        unsafe {
            match head(&heads, self.entry.key) {
                Some(head) => (*head.followers.get()).push(&self.entry),
                None => heads.push(&self.entry),
            }
        }
        self.queue.len.store(self.queue.len() as u32 + 1, Ordering::Relaxed);
        // Unlocking is an atomic exchange.
        drop(heads);
        arch::fence_after_atomic();
    }

    /// False once a waker has popped it.
    #[inline]
    pub(crate) fn is_queued(&self) -> bool {
        self.entry.wake.is_pending()
    }

    /// Whether it is the oldest of the waiters with its key.
    pub(crate) fn is_first(&self) -> bool {
        head(&self.queue.heads.lock(), self.entry.key)
            .is_some_and(|head| ptr::eq(head, &self.entry))
    }

    /// Leaves the queue. True if it was still there, which means that no waker has popped it.
    #[inline]
    pub(crate) fn leave(&self) -> bool {
        self.is_queued() && self.leave_under_lock()
    }

    #[inline(never)]
    fn leave_under_lock(&self) -> bool {
        let mut heads = self.queue.heads.lock();
        if !self.is_queued() {
            return false;
        }
        // SAFETY: the entry is queued, and `enqueue` puts it only in this queue, which is locked.
        let waker = unsafe { self.queue.remove(NonNull::from(&self.entry), &mut heads) };
        // Dropping a waker can run user code, so the lock goes first.
        drop(heads);
        drop(waker);
        true
    }

    /// Leaves the queue, and returns the value as any waker has left it.
    #[inline]
    pub(crate) fn value(self: Pin<&mut Self>) -> &mut T {
        self.leave();
        // SAFETY: no waker can reach the entry now, and the borrow keeps it from being queued
        // again.
        unsafe { &mut *self.entry.value.get() }
    }
}

impl<K: Copy + PartialEq, T> Drop for Waiter<'_, K, T> {
    #[inline]
    fn drop(&mut self) {
        self.leave();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::parker::ThreadParker;
    use std::sync::Arc;

    #[test]
    fn each_key_keeps_its_order_when_waiters_leave() {
        let queue = WaitQueue::new();
        let waiters = [0, 1, 2, 3, 4, 5].map(|number| {
            let mut waiter = Box::pin(Waiter::new(&queue, number % 2, number));
            waiter.as_mut().enqueue(Waker::Thread(Arc::new(ThreadParker::new())));
            waiter
        });
        assert!(waiters[0].leave() && waiters[3].leave() && waiters[2].is_first());
        let mut popped = Vec::new();
        for key in [1, 0, 0, 1, 1] {
            queue.pop(key, |number| {
                popped.push(*number);
                true
            });
        }
        assert_eq!((popped, queue.len()), (vec![1, 2, 4, 5], 0));
        assert!(!waiters[1].leave());
    }
}
