//! A count that grows whenever a task, anywhere in the process, has ended without a value.
//!
//! Failures are rare. So whoever joins many tasks watches this, and not each of them, until one has happened.

use crate::scheduler::Waker;
use crate::sys::{Lock, fork};
use std::collections::BTreeMap;
use std::num::NonZero;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

static RANKS: AtomicU64 = AtomicU64::new(0);
static COUNT: AtomicU64 = AtomicU64::new(0);
/// How many are inside [`watching`].
static WATCHING: AtomicUsize = AtomicUsize::new(0);
/// Those who have not been woken yet.
static WATCHERS: Lock<BTreeMap<usize, Waker>> = Lock::new(BTreeMap::new());

pub(super) fn count() -> u64 {
    COUNT.load(Ordering::SeqCst)
}

/// A task's place among those that have failed.
#[derive(Default)]
pub(super) struct Rank(AtomicU64);

impl Rank {
    #[inline]
    pub(super) fn get(&self) -> Option<NonZero<u64>> {
        NonZero::new(self.0.load(Ordering::Acquire))
    }

    #[cold]
    pub(super) fn take_next(&self) {
        self.0.store(RANKS.fetch_add(1, Ordering::Relaxed) + 1, Ordering::Release);
    }
}

/// After a task with a rank has ended. Whoever reads the new count sees that, and whoever has read the old one is woken.
#[cold]
pub(super) fn announce() {
    COUNT.fetch_add(1, Ordering::SeqCst);
    if WATCHING.load(Ordering::SeqCst) > 0 && !fork::is_child() {
        let mut listed = WATCHERS.lock();
        // Again, for those who have come since, and will not be woken by the next failure.
        COUNT.fetch_add(1, Ordering::SeqCst);
        let watchers = std::mem::take(&mut *listed);
        drop(listed);
        watchers.values().for_each(Waker::wake);
    }
}

/// Runs a wait that the next failure wakes.
pub(super) fn watching<R>(waker: Waker, wait: impl FnOnce() -> R) -> R {
    static KEYS: AtomicUsize = AtomicUsize::new(0);
    let key = KEYS.fetch_add(1, Ordering::Relaxed);
    WATCHERS.lock().insert(key, waker);
    WATCHING.fetch_add(1, Ordering::SeqCst);
    scopeguard::defer! {
        WATCHING.fetch_sub(1, Ordering::SeqCst);
        let waker = WATCHERS.lock().remove(&key);
        drop(waker);
    }
    wait()
}
