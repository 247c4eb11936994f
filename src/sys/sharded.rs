//! Pools and counters that are split by OS thread, so that carriers do not write to each other's
//! cache lines.

use super::host::host_local;
use crossbeam_utils::CachePadded;
use std::sync::atomic::{AtomicUsize, Ordering};

/// More than there are carriers, on all but the largest machines.
const SHARDS: usize = 256;

static THREADS_SEEN: AtomicUsize = AtomicUsize::new(0);

/// A number that is fixed for this OS thread, and that few others have.
#[inline]
pub(crate) fn shard() -> usize {
    host_local! {
        static SHARD: Option<u8> = None;
    }
    SHARD.get().map(usize::from).unwrap_or_else(|| {
        let shard = THREADS_SEEN.fetch_add(1, Ordering::SeqCst) % SHARDS;
        SHARD.replace(Some(shard as u8));
        shard
    })
}

/// One `T` for each [`shard`]. Make it with [`sharded!`].
pub(crate) struct Sharded<T>(pub(crate) [CachePadded<T>; SHARDS]);

impl<T> Sharded<T> {
    /// This OS thread's.
    #[inline]
    pub(crate) fn own(&self) -> &T {
        &self.0[shard()]
    }

    /// Those that any thread has had.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().take(THREADS_SEEN.load(Ordering::SeqCst)).map(|shard| &**shard)
    }
}

macro_rules! sharded {
    ($value:expr) => {
        $crate::sys::sharded::Sharded([const { crossbeam_utils::CachePadded::new($value) }; _])
    };
}
pub(crate) use sharded;
