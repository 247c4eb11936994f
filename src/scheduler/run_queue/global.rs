//! The run queue that all processors share. It never fills.

use super::linked::{Fifo, Linked};
use super::round::Class;
use crate::sys::sync::{AtomicUsize, Lock, Ordering};
use crossbeam_utils::CachePadded;

/// A task, as the run queues see it.
pub(crate) trait Queued: Linked {
    fn class(&self) -> Class;

    /// Warms the cache for a task that has waited long, and will soon run on this thread.
    fn prefetch(&self) {}
}

pub(crate) struct GlobalQueue<T: Queued> {
    queues: [CachePadded<Lock<Fifo<T>>>; Class::COUNT],
    /// The length of each queue. It is written under that queue's lock, and read without it.
    lens: CachePadded<[AtomicUsize; Class::COUNT]>,
    processors: usize,
}

impl<T: Queued> GlobalQueue<T> {
    pub(crate) fn new(processors: usize) -> Self {
        Self { queues: Default::default(), lens: CachePadded::default(), processors }
    }

    pub(super) fn with<R>(&self, class: Class, change: impl FnOnce(&mut Fifo<T>) -> R) -> R {
        let mut queue = self.queues[class as usize].lock();
        let result = change(&mut queue);
        self.lens[class as usize].store(queue.len(), Ordering::Relaxed);
        result
    }

    pub(crate) fn push(&self, task: T) {
        self.with(task.class(), |queue| queue.push(task));
    }

    pub(crate) fn len_of(&self, class: Class) -> usize {
        self.lens[class as usize].load(Ordering::Relaxed)
    }

    pub(crate) fn len(&self) -> usize {
        Class::ALL.iter().map(|&class| self.len_of(class)).sum()
    }

    /// One processor's part of `len` tasks.
    pub(super) fn fair_share(&self, len: usize) -> usize {
        if len == 0 { 0 } else { len.div_ceil(self.processors) }
    }

    pub(crate) fn take_new(&self) -> Fifo<T> {
        self.with(Class::New, std::mem::take)
    }
}
