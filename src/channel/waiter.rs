//! Who waits in a channel's line.
//!
//! The channel's lock alone decides the fate of a plain send or receive. A select waits in several
//! lines, and shows the same [`Claim`] in each. That moves once:
//!
//! ```text
//!  OPEN --a channel, under its lock--> TAKEN: that channel's operation is decided
//!  OPEN --the select-----------------> TAKEN: nothing happens; it gives up, or tries again
//! ```
//!
//! So at most one item moves, and a waiter that is cancelled too late still reports that it moved.

use crate::scheduler::Waker;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub(crate) struct Waiter {
    pub(crate) waker: Waker,
    /// Shared by the waiters of one select.
    taken: Option<Arc<AtomicBool>>,
}

impl Waiter {
    #[inline]
    pub(crate) fn alone(waker: Waker) -> Self {
        Self { waker, taken: None }
    }

    /// Whether the caller, who holds the channel's lock, may decide this waiter's operation.
    #[inline]
    pub(crate) fn claim(&self) -> bool {
        self.taken.as_ref().is_none_or(|taken| !taken.swap(true, Ordering::AcqRel))
    }

    /// Whether its select has been decided.
    pub(crate) fn has_lapsed(&self) -> bool {
        self.taken.as_ref().is_some_and(|taken| taken.load(Ordering::Acquire))
    }

    /// Whether it still waits, and is not that select's own.
    pub(crate) fn can_serve(&self, select: &Claim) -> bool {
        let is_done_or_own = |taken: &Arc<AtomicBool>| {
            taken.load(Ordering::Acquire) || Arc::ptr_eq(taken, &select.taken)
        };
        !self.taken.as_ref().is_some_and(is_done_or_own)
    }
}

pub(crate) struct Claim {
    waker: Waker,
    taken: Arc<AtomicBool>,
}

impl Claim {
    pub(crate) fn new(waker: Waker) -> Self {
        Self { waker, taken: Arc::default() }
    }

    pub(crate) fn waiter(&self) -> Waiter {
        Waiter { waker: self.waker.clone(), taken: Some(self.taken.clone()) }
    }

    pub(crate) fn is_taken(&self) -> bool {
        self.taken.load(Ordering::Acquire)
    }

    /// By the select: from now on no channel decides anything.
    pub(crate) fn withdraw(&self) {
        self.taken.swap(true, Ordering::AcqRel);
    }
}
