//! One processor's run queue: a bounded deque for each class, and the run-next slot.
//!
//! A task that a virtual thread wakes or spawns goes into the slot, since its waker will most likely
//! wait soon, and what the two share is in this core's cache.
//!
//! The deques are under a lock. A carrier whose processor has been handed off may still push, and a
//! thief cannot use crossbeam's `Stealer`: that runs the process-wide epoch collector, and with it
//! other libraries' destructors. This lock is taken before the shared queue's, and never with another
//! processor's.

use super::linked::{Fifo, Slot};
use super::round::{Class, Round};
use super::shared::{Queued, Shared};
use crate::sys::moment::Moment;
use crate::sys::sync::{AtomicU32, AtomicUsize, Lock, Ordering};
use crossbeam_deque::Worker;

/// A deque's first buffer holds this many. Within that it neither allocates nor collects.
pub(crate) const LOCAL_CAPACITY: usize = 64;
const MOST_RUN_NEXT_IN_A_ROW: u32 = 2;

pub(crate) struct Local<T> {
    next: Slot<T>,
    /// About how often `next` has been filled.
    next_version: AtomicU32,
    /// How many turns `next` has had since the deques had one.
    next_in_a_row: AtomicU32,
    /// How many tasks are in the deques. Written under the lock.
    len: AtomicUsize,
    locked: Lock<Locked<T>>,
}

struct Locked<T> {
    deques: [Worker<T>; Class::COUNT],
    round: Round,
}

/// A task to run.
pub(crate) struct Taken<T> {
    pub(crate) task: T,
    /// Whether others changed their queue on the way. A carrier that was about to go idle may then
    /// have missed them.
    pub(crate) moved_others: bool,
}

impl<T: Queued> Local<T> {
    pub(crate) fn new() -> Self {
        let deques = Class::ALL.map(|_| Worker::new_fifo());
        Self {
            next: Slot::new(),
            next_version: AtomicU32::new(0),
            next_in_a_row: AtomicU32::new(0),
            len: AtomicUsize::new(0),
            locked: Lock::new(Locked { deques, round: Round::OVER }),
        }
    }

    /// How many tasks are in the deques.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn has_next(&self) -> bool {
        self.next.is_full()
    }

    /// Differs from an earlier answer if the run-next slot has been filled since.
    pub(crate) fn next_version(&self) -> u32 {
        self.next_version.load(Ordering::Relaxed)
    }

    #[inline]
    fn with<R>(&self, locked: &Locked<T>, class: Class, change: impl FnOnce(&Worker<T>) -> R) -> R {
        let deque = &locked.deques[class as usize];
        let others = self.len() - deque.len();
        let result = change(deque);
        self.len.store(others + deque.len(), Ordering::Relaxed);
        result
    }

    /// Fills the run-next slot. True if that has sent another task to the back of its class.
    #[inline]
    pub(crate) fn push_next(&self, task: T, shared: &Shared<T>) -> bool {
        self.next_version.store(self.next_version().wrapping_add(1), Ordering::Relaxed);
        self.next.replace(Some(task)).map(|displaced| self.push(displaced, shared)).is_some()
    }

    /// Queues a task at the back of its class.
    #[inline]
    pub(crate) fn push(&self, task: T, shared: &Shared<T>) {
        self.push_locked(&self.locked.lock(), task, shared);
    }

    /// Like [`push`](Self::push), for a task that has not run for a while.
    #[inline]
    pub(crate) fn push_cold(&self, task: T, shared: &Shared<T>) {
        if self.len() < LOCAL_CAPACITY && shared.len_of(task.class()) == 0 {
            task.prefetch();
        }
        self.push(task, shared);
    }

    /// Like [`push`](Self::push), for a task that has yielded.
    #[inline]
    pub(crate) fn push_yielded(&self, task: T, shared: &Shared<T>) {
        let mut locked = self.locked.lock();
        if locked.deques[Class::Woken as usize].is_empty() && shared.len_of(Class::Woken) == 0 {
            // It has yielded to the other classes alone, which get whole rounds before it goes on.
            locked.round = Round::OVER;
        }
        self.push_locked(&locked, task, shared);
    }

    #[inline(always)]
    fn push_locked(&self, locked: &Locked<T>, task: T, shared: &Shared<T>) {
        let class = task.class();
        let deque = &locked.deques[class as usize];
        if deque.len() < LOCAL_CAPACITY && shared.len_of(class) == 0 {
            deque.push(task);
            self.len.store(self.len() + 1, Ordering::Relaxed);
        } else {
            self.push_shared(locked, task, shared);
        }
    }

    #[inline(never)]
    fn push_shared(&self, locked: &Locked<T>, task: T, shared: &Shared<T>) {
        let class = task.class();
        self.with(locked, class, |deque| {
            shared.with(class, |queue| {
                queue.push(task);
                // Tasks that keep coming back would otherwise meet in the shared queue for ever.
                if deque.len() + queue.len() <= LOCAL_CAPACITY {
                    queue.drain().for_each(|task| deque.push(task));
                }
            });
        });
    }

    /// By the carrier: the task whose turn it is, from here or from the shared queue.
    #[inline(always)]
    pub(crate) fn pop(&self, shared: &Shared<T>, now: Moment) -> Option<Taken<T>> {
        let mut demoted = None;
        if let Some(task) = self.next.take() {
            let in_a_row = self.next_in_a_row.load(Ordering::Relaxed).saturating_add(1);
            self.next_in_a_row.store(in_a_row, Ordering::Relaxed);
            if in_a_row <= MOST_RUN_NEXT_IN_A_ROW || self.len() + shared.len() == 0 {
                return Some(Taken { task, moved_others: false });
            }
            demoted = Some(task);
        } else if self.len() == 0 && shared.len() == 0 {
            return None;
        }
        self.next_in_a_row.store(0, Ordering::Relaxed);
        let mut locked = self.locked.lock();
        let moved_others = demoted.map(|task| self.push_locked(&locked, task, shared)).is_some();
        loop {
            let Locked { deques, round } = &mut *locked;
            let waiting =
                |class| deques[class as usize].len() + shared.fair_share(shared.len_of(class));
            let class = round.next(now, waiting)?;
            if let Some(task) = deques[class as usize].pop() {
                self.len.store(self.len() - 1, Ordering::Relaxed);
                return Some(Taken { task, moved_others });
            }
            if let Some(task) = self.with(&locked, class, |deque| refill(deque, shared, class)) {
                return Some(Taken { task, moved_others: true });
            }
        }
    }

    /// Takes the older half of one class from `victim`.
    pub(crate) fn steal_from(&self, victim: &Self, shared: &Shared<T>) -> Option<Taken<T>> {
        let locked = (victim.len() > 0).then(|| victim.locked.lock())?;
        let class =
            Class::ALL.into_iter().find(|&class| !locked.deques[class as usize].is_empty())?;
        let mut stolen: Fifo<T> = victim.with(&locked, class, |deque| {
            (0..deque.len().div_ceil(2)).map_while(|_| deque.pop()).collect()
        });
        drop(locked);
        let (task, moved_others) = (stolen.pop()?, !stolen.is_empty());
        if moved_others {
            let locked = self.locked.lock();
            stolen.drain().for_each(|task| self.push_locked(&locked, task, shared));
        }
        Some(Taken { task, moved_others })
    }

    /// Takes the task in the run-next slot, if it has been there since `version`.
    pub(crate) fn steal_next(&self, version: u32) -> Option<T> {
        (self.next_version() == version).then(|| self.next.take())?
    }

    /// Moves every task to the shared queue, for a processor that is stuck.
    pub(crate) fn spill(&self, shared: &Shared<T>) {
        let locked = self.locked.lock();
        for class in Class::ALL {
            self.with(&locked, class, |deque| {
                std::iter::from_fn(|| deque.pop()).for_each(|task| shared.push(task));
            });
        }
        self.next.take().into_iter().for_each(|task| shared.push(task));
    }
}

/// Takes a processor's share of the shared queue: one task to run, and the rest for its empty deque.
#[inline(never)]
fn refill<T: Queued>(deque: &Worker<T>, shared: &Shared<T>, class: Class) -> Option<T> {
    let mut share: Fifo<T> = shared.with(class, |queue| {
        let count = shared.fair_share(queue.len()).min(LOCAL_CAPACITY);
        queue.drain().take(count).collect()
    });
    // Those of a short queue have run too lately to have left the cache.
    let (first, is_cold) = (share.pop(), shared.len_of(class) > LOCAL_CAPACITY);
    for task in share.drain() {
        if is_cold {
            task.prefetch();
        }
        deque.push(task);
    }
    first
}
