//! A count that grows whenever a task, anywhere in the process, has ended without a value.
//!
//! Failures are rare. So whoever joins many tasks watches this, and not each of them, until one has happened.

use crate::scheduler::Waker;
use crate::sys::sharded::{Sharded, sharded};
use crate::sys::{Lock, fork};
use std::collections::BTreeMap;
use std::num::NonZero;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

static RANKS: AtomicU64 = AtomicU64::new(0);
static COUNT: AtomicU64 = AtomicU64::new(0);
static WATCHERS: Sharded<Watchers> =
    sharded!(Watchers { inside: AtomicUsize::new(0), unwoken: Lock::new(BTreeMap::new()) });

struct Watchers {
    /// How many are inside [`watching`].
    inside: AtomicUsize,
    /// By an address on the stack of each.
    unwoken: Lock<BTreeMap<usize, Waker>>,
}

pub(crate) fn count() -> u64 {
    COUNT.load(Ordering::SeqCst)
}

/// A task's place among those that have failed.
#[derive(Default)]
pub(crate) struct Rank(AtomicU64);

impl Rank {
    #[inline]
    pub(crate) fn get(&self) -> Option<NonZero<u64>> {
        NonZero::new(self.0.load(Ordering::Acquire))
    }

    #[cold]
    pub(crate) fn take_next(&self) {
        self.0.store(RANKS.fetch_add(1, Ordering::Relaxed) + 1, Ordering::Release);
    }
}

/// After a task with a rank has ended. Whoever reads the new count sees that, and whoever has read the old one is woken.
#[cold]
pub(crate) fn announce() {
    COUNT.fetch_add(1, Ordering::SeqCst);
    let is_watched = |shard: &&Watchers| shard.inside.load(Ordering::SeqCst) > 0;
    for shard in WATCHERS.iter().filter(is_watched).filter(|_| !fork::is_child()) {
        let mut unwoken = shard.unwoken.lock();
        // Again, for those who have come since, and will not be woken by the next failure.
        COUNT.fetch_add(1, Ordering::SeqCst);
        let watchers = std::mem::take(&mut *unwoken);
        drop(unwoken);
        watchers.values().for_each(Waker::wake);
    }
}

/// Runs a wait that the next failure wakes.
pub(crate) fn watching<R>(waker: Waker, wait: impl FnOnce() -> R) -> R {
    let shard = WATCHERS.own();
    let key = (&raw const shard).addr();
    shard.unwoken.lock().insert(key, waker);
    shard.inside.fetch_add(1, Ordering::SeqCst);
    scopeguard::defer! {
        shard.inside.fetch_sub(1, Ordering::SeqCst);
        let waker = shard.unwoken.lock().remove(&key);
        drop(waker);
    }
    wait()
}
