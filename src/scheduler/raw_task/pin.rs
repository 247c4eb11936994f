//! The record of a *pinned* task: one that has an OS thread to itself until it ends.

use crate::fibre::PinnedThread;
use crate::sys::Lock;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

pub(crate) struct Pin {
    /// The function that has pinned the task.
    pub(crate) call: &'static str,
    /// `None` on the thread back end, where the task had a thread already.
    pub(super) thread: Option<PinnedThread>,
}

static TASKS: AtomicU64 = AtomicU64::new(0);
static THREADS: AtomicUsize = AtomicUsize::new(0);
static PINS_BY_CALL: Lock<BTreeMap<&'static str, u64>> = Lock::new(BTreeMap::new());

impl Pin {
    pub(in crate::scheduler) fn new(call: &'static str, thread: Option<PinnedThread>) -> Box<Self> {
        TASKS.fetch_add(1, Ordering::Relaxed);
        THREADS.fetch_add(thread.is_some().into(), Ordering::Relaxed);
        *PINS_BY_CALL.lock().entry(call).or_default() += 1;
        Box::new(Self { call, thread })
    }

    pub(super) fn count_as_ended(&self) {
        TASKS.fetch_sub(1, Ordering::Relaxed);
        THREADS.fetch_sub(self.thread.is_some().into(), Ordering::Relaxed);
    }
}

/// The pinned tasks that have not ended.
pub(crate) fn tasks() -> u64 {
    TASKS.load(Ordering::Relaxed)
}

/// The OS threads that have been started for them.
pub(crate) fn threads() -> usize {
    THREADS.load(Ordering::Relaxed)
}

/// How many tasks each function has ever pinned.
pub(crate) fn counts_by_call() -> Vec<(&'static str, u64)> {
    PINS_BY_CALL.lock().iter().map(|(&call, &count)| (call, count)).collect()
}
