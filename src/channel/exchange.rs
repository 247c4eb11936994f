//! The value that a waiting sender or receiver keeps in a channel's wait queue.
//!
//! A sender waits with its item, and a receiver with room for one. Whoever pops the waiter moves
//! the item, under the queue's lock. So when the waiter wakes, or gives up and leaves the queue,
//! its own node tells it whether the item has moved.
//!
//! A select waits in several queues at once, and only one of its items may move. So its waiters
//! share a [`Claim`], which is taken once:
//!
//! ```text
//!  open --a channel that pops one of the waiters--> taken: that operation happens
//!  open --the select itself-----------------------> taken: none happens; it gives up, or tries again
//! ```

use crate::scheduler::{WaitQueue, Waker};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub(super) struct Exchange<T> {
    pub(super) item: Option<T>,
    /// `None` for a plain send or receive.
    pub(super) claim: Option<Claim>,
}

/// The senders, or the receivers, that wait on one channel.
pub(super) type Exchanges<T> = WaitQueue<(), Exchange<T>>;

/// The right to decide a select. Clones share it.
#[derive(Clone, Default)]
pub(super) struct Claim(Arc<AtomicBool>);

impl Claim {
    /// True if the caller is the first to take it.
    pub(super) fn take(&self) -> bool {
        !self.0.swap(true, Ordering::AcqRel)
    }

    pub(super) fn is_taken(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }
}

/// Pops the oldest waiter that is still undecided, lets `exchange` move an item in or out of it,
/// and gives its waker. Waiters of selects that have been decided elsewhere are dropped from the
/// queue on the way.
///
/// The caller must hold the channel's lock, or the channel must be closed, so that no waiter can
/// join meanwhile.
#[inline]
pub(super) fn pop_partner<T>(
    queue: &Exchanges<T>,
    mut exchange: impl FnMut(&mut Option<T>),
) -> Option<Waker> {
    while queue.len() > 0 {
        let mut is_ours = false;
        let waker = queue.pop((), |waiter| {
            is_ours = waiter.claim.as_ref().is_none_or(Claim::take);
            if is_ours {
                exchange(&mut waiter.item);
            }
            true
        });
        if is_ours {
            return waker;
        }
    }
    None
}

/// Whether the queue has an undecided waiter that belongs to someone other than `select`.
pub(super) fn has_partner<T>(queue: &Exchanges<T>, select: &Claim) -> bool {
    let is_own = |waiter: &Exchange<T>| {
        waiter.claim.as_ref().is_some_and(|claim| Arc::ptr_eq(&claim.0, &select.0))
    };
    let is_decided = |waiter: &Exchange<T>| waiter.claim.as_ref().is_some_and(Claim::is_taken);
    loop {
        match queue.find_map((), |waiter| (!is_own(waiter)).then(|| is_decided(waiter))) {
            // Drop it from the queue, or every later select would have to step over it again.
            Some(true) => drop(queue.pop((), |waiter| is_decided(waiter))),
            Some(false) => return true,
            None => return false,
        }
    }
}
