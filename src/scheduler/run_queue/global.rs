//! The run queue that all processors share. It never fills.
//!
//! A single task comes in through an inbox, with no lock. The lock is for carriers, which put and take batches.

use super::linked::{Fifo, Inbox, Linked};
use super::round::Class;
use crate::sys::sync::{AtomicIsize, Lock, Ordering};
use crossbeam_utils::CachePadded;

/// Emptying an inbox walks it under the lock. So whoever makes it this long does that, while it is in the cache.
const LONGEST_INBOX: isize = 1024;

/// A task, as the run queues see it.
pub(crate) trait Queued: Linked {
    fn class(&self) -> Class;

    /// Warms the cache for a task that has waited long, and will soon run on this thread.
    fn prefetch(&self) {}
}

pub(crate) struct GlobalQueue<T: Queued> {
    /// In each class these come before those in the inbox.
    queues: [CachePadded<Lock<Fifo<T>>>; Class::COUNT],
    entrances: CachePadded<[Entrance<T>; Class::COUNT]>,
    processors: usize,
}

struct Entrance<T> {
    inbox: Inbox<T>,
    /// How many are in the inbox and the queue. A task is counted just after it has come, and may be gone by then.
    len: AtomicIsize,
}

impl<T: Queued> GlobalQueue<T> {
    pub(crate) fn new(processors: usize) -> Self {
        let entrance = |_| Entrance { inbox: Inbox::new(), len: AtomicIsize::new(0) };
        let entrances = CachePadded::new(Class::ALL.map(entrance));
        Self { queues: Default::default(), entrances, processors }
    }

    #[inline]
    pub(super) fn with<R>(&self, class: Class, change: impl FnOnce(&mut Fifo<T>) -> R) -> R {
        let Entrance { inbox, len } = &self.entrances[class as usize];
        let mut queue = self.queues[class as usize].lock();
        queue.append(&mut inbox.take_all());
        let before = queue.len();
        let result = change(&mut queue);
        len.fetch_add(queue.len() as isize - before as isize, Ordering::Relaxed);
        result
    }

    #[inline]
    pub(crate) fn push(&self, task: T) {
        let class = task.class();
        let Entrance { inbox, len } = &self.entrances[class as usize];
        inbox.push(task);
        if len.fetch_add(1, Ordering::SeqCst) % LONGEST_INBOX == LONGEST_INBOX - 1 {
            self.with(class, |_| ());
        }
    }

    #[inline]
    pub(crate) fn len_of(&self, class: Class) -> usize {
        self.entrances[class as usize].len.load(Ordering::Relaxed).max(0) as usize
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        Class::ALL.iter().map(|&class| self.len_of(class)).sum()
    }

    /// One processor's part of `len` tasks.
    #[inline]
    pub(super) fn fair_share(&self, len: usize) -> usize {
        if len == 0 { 0 } else { len.div_ceil(self.processors) }
    }

    pub(crate) fn take_new(&self) -> Fifo<T> {
        self.with(Class::New, std::mem::take)
    }
}
