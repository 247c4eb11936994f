//! One processor's run queue: a bounded deque for each class, and the run-next place.
//!
//! A task that a virtual thread wakes or spawns goes into the run-next place, like Go's `runnext`.
//! Its waker will most likely wait soon, and what the two share is in this core's cache.
//!
//! The deques are under a lock, for two reasons. A carrier whose processor has been handed off may
//! still push. And a thief cannot use crossbeam's `Stealer`, because that runs the process-wide
//! epoch collector, and with it other libraries' destructors. This lock is taken before the global
//! queue's, and never together with another processor's.

use super::global::{GlobalQueue, Queued};
use super::linked::{Fifo, RunNext};
use super::round::{Class, Round};
use crate::sys::moment::Moment;
use crate::sys::sync::{AtomicU32, AtomicUsize, Lock, Ordering};
use crossbeam_deque::Worker;

/// A deque's first buffer holds this many tasks. As long as it holds no more, it neither allocates
/// nor runs the collector.
pub(crate) const LOCAL_CAPACITY: usize = 64;
/// So many tasks go to the global queue at a time, so that its lock is seldom taken.
const OVERFLOW_CAPACITY: usize = LOCAL_CAPACITY / 2;
const MOST_RUN_NEXT_IN_A_ROW: u32 = 2;

pub(crate) struct LocalQueue<T: Queued> {
    next: RunNext<T>,
    /// About how often `next` has been filled.
    next_version: AtomicU32,
    /// How many turns in a row have gone to `next`.
    next_in_a_row: AtomicU32,
    /// How many tasks are in the classes. Written under the lock.
    len: AtomicUsize,
    locked: Lock<Locked<T>>,
}

struct Locked<T: Queued> {
    classes: [ClassQueue<T>; Class::COUNT],
    round: Round,
}

/// One class's tasks. Those in `deque` run first, then those in the global queue, and then those in
/// `overflow`, which are on their way to the global queue.
struct ClassQueue<T: Queued> {
    deque: Worker<T>,
    overflow: Fifo<T>,
}

impl<T: Queued> ClassQueue<T> {
    fn len(&self) -> usize {
        self.deque.len() + self.overflow.len()
    }

    fn pop(&mut self) -> Option<T> {
        self.deque.pop().or_else(|| self.overflow.pop())
    }

    /// For an empty deque: takes a processor's share of the global queue, and returns the first
    /// task.
    #[inline(never)]
    fn refill(&mut self, global: &GlobalQueue<T>, class: Class) -> Option<T> {
        let mut share = if global.len_of(class) == 0 {
            std::mem::take(&mut self.overflow)
        } else {
            global.with(class, |queue| {
                // If everything fits here, take it all. Otherwise the global queue would never
                // empty while tasks keep yielding, and every push would go through it.
                let takes_all = !self.overflow.is_empty()
                    && queue.len() + self.overflow.len() <= LOCAL_CAPACITY;
                queue.append(&mut self.overflow);
                let count = if takes_all {
                    queue.len()
                } else {
                    global.fair_share(queue.len()).min(LOCAL_CAPACITY)
                };
                queue.drain().take(count).collect()
            })
        };
        // Tasks from a short queue have run recently, so they are still in the cache.
        let (first, is_cold) = (share.pop(), global.len_of(class) > LOCAL_CAPACITY);
        for task in share.drain() {
            if is_cold {
                task.prefetch();
            }
            self.deque.push(task);
        }
        first
    }
}

/// A task to run.
pub(crate) struct Taken<T> {
    pub(crate) task: T,
    /// Whether other tasks moved to another queue on the way. A carrier that was about to go idle
    /// may have missed them, so the caller must wake one.
    pub(crate) moved_others: bool,
}

impl<T: Queued> LocalQueue<T> {
    pub(crate) fn new() -> Self {
        let classes =
            Class::ALL.map(|_| ClassQueue { deque: Worker::new_fifo(), overflow: Fifo::new() });
        Self {
            next: RunNext::new(),
            next_version: AtomicU32::new(0),
            next_in_a_row: AtomicU32::new(0),
            len: AtomicUsize::new(0),
            locked: Lock::new(Locked { classes, round: Round::OVER }),
        }
    }

    /// How many tasks are in the classes.
    pub(crate) fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    pub(crate) fn has_next(&self) -> bool {
        self.next.is_full()
    }

    /// This changes each time the run-next place is filled.
    pub(crate) fn next_version(&self) -> u32 {
        self.next_version.load(Ordering::Relaxed)
    }

    fn with<R>(
        &self,
        tasks: &mut ClassQueue<T>,
        change: impl FnOnce(&mut ClassQueue<T>) -> R,
    ) -> R {
        let others = self.len() - tasks.len();
        let result = change(tasks);
        self.len.store(others + tasks.len(), Ordering::Relaxed);
        result
    }

    /// Fills the run-next place. It returns true if a task was there, which has gone to the back of
    /// its class.
    pub(crate) fn push_next(&self, task: T, global: &GlobalQueue<T>) -> bool {
        self.next_version.store(self.next_version().wrapping_add(1), Ordering::Relaxed);
        let Some(displaced) = self.next.replace(Some(task)) else { return false };
        self.push(displaced, global);
        true
    }

    /// Queues a task at the back of its class.
    pub(crate) fn push(&self, task: T, global: &GlobalQueue<T>) {
        self.push_locked(&mut self.locked.lock(), task, global);
    }

    /// Like [`push`](Self::push), for a task that has not run for a while.
    pub(crate) fn push_cold(&self, task: T, global: &GlobalQueue<T>) {
        if self.len() < LOCAL_CAPACITY && global.len_of(task.class()) == 0 {
            task.prefetch();
        }
        self.push(task, global);
    }

    /// Like [`push`](Self::push), for a task that has yielded.
    pub(crate) fn push_yielded(&self, task: T, global: &GlobalQueue<T>) {
        self.push_yielded_locked(&mut self.locked.lock(), task, global);
    }

    #[inline(always)]
    fn push_yielded_locked(&self, locked: &mut Locked<T>, task: T, global: &GlobalQueue<T>) {
        if locked.classes[Class::Woken as usize].len() == 0 && global.len_of(Class::Woken) == 0 {
            // No other task of its class waits, so it has yielded to the other classes. End the
            // round, or it would run again at once.
            locked.round = Round::OVER;
        }
        self.push_locked(locked, task, global);
    }

    #[inline(always)]
    fn push_locked(&self, locked: &mut Locked<T>, task: T, global: &GlobalQueue<T>) {
        let class = task.class();
        let tasks = &mut locked.classes[class as usize];
        self.len.store(self.len() + 1, Ordering::Relaxed);
        if tasks.overflow.is_empty()
            && tasks.deque.len() < LOCAL_CAPACITY
            && global.len_of(class) == 0
        {
            return tasks.deque.push(task);
        }
        tasks.overflow.push(task);
        if tasks.overflow.len() == OVERFLOW_CAPACITY {
            self.send_overflow(tasks, global, class);
        }
    }

    #[inline(never)]
    fn send_overflow(&self, tasks: &mut ClassQueue<T>, global: &GlobalQueue<T>, class: Class) {
        self.with(tasks, |tasks| global.with(class, |queue| queue.append(&mut tasks.overflow)));
    }

    /// Queues the task that has just `yielded`, and returns the task to run next, from here or from
    /// the global queue. Only the carrier calls this.
    #[inline(always)]
    pub(crate) fn pop(
        &self,
        yielded: Option<T>,
        global: &GlobalQueue<T>,
        now: Moment,
    ) -> Option<Taken<T>> {
        let (mut demoted, others_wait) = (None, || self.len() + global.len() > 0);
        if let Some(task) = self.next.take() {
            let in_a_row = self.next_in_a_row.load(Ordering::Relaxed).saturating_add(1);
            self.next_in_a_row.store(in_a_row, Ordering::Relaxed);
            if in_a_row <= MOST_RUN_NEXT_IN_A_ROW || yielded.is_none() && !others_wait() {
                let moved_others = yielded.is_some();
                if let Some(yielded) = yielded {
                    self.push_yielded(yielded, global);
                }
                return Some(Taken { task, moved_others });
            }
            demoted = Some(task);
        } else if !others_wait() {
            return yielded.map(|task| Taken { task, moved_others: false });
        }
        self.next_in_a_row.store(0, Ordering::Relaxed);
        let mut locked = self.locked.lock();
        let moved_others = yielded.is_some() || demoted.is_some();
        if let Some(task) = yielded {
            self.push_yielded_locked(&mut locked, task, global);
        }
        if let Some(task) = demoted {
            self.push_locked(&mut locked, task, global);
        }
        loop {
            let Locked { classes, round } = &mut *locked;
            let waiting =
                |class| classes[class as usize].len() + global.fair_share(global.len_of(class));
            let class = round.next(now, waiting)?;
            let tasks = &mut classes[class as usize];
            if let Some(task) = tasks.deque.pop() {
                self.len.store(self.len() - 1, Ordering::Relaxed);
                return Some(Taken { task, moved_others });
            }
            if let Some(task) = self.with(tasks, |tasks| tasks.refill(global, class)) {
                return Some(Taken { task, moved_others: true });
            }
        }
    }

    /// Takes the older half of one class from `victim`.
    pub(crate) fn steal_from(&self, victim: &Self, global: &GlobalQueue<T>) -> Option<Taken<T>> {
        let mut locked = (victim.len() > 0).then(|| victim.locked.lock())?;
        let tasks = locked.classes.iter_mut().find(|tasks| tasks.len() > 0)?;
        let mut stolen: Fifo<T> = victim
            .with(tasks, |tasks| (0..tasks.len().div_ceil(2)).map_while(|_| tasks.pop()).collect());
        drop(locked);
        let (task, moved_others) = (stolen.pop()?, !stolen.is_empty());
        if moved_others {
            let mut locked = self.locked.lock();
            for task in stolen.drain() {
                self.push_locked(&mut locked, task, global);
            }
        }
        Some(Taken { task, moved_others })
    }

    /// Takes the run-next task, if it has been there since `version`.
    pub(crate) fn steal_next(&self, version: u32) -> Option<T> {
        (self.next_version() == version).then(|| self.next.take())?
    }

    /// Moves every task to the global queue, for a processor that is stuck.
    pub(crate) fn spill(&self, global: &GlobalQueue<T>) {
        for tasks in &mut self.locked.lock().classes {
            self.with(tasks, |tasks| {
                while let Some(task) = tasks.pop() {
                    global.push(task);
                }
            });
        }
        if let Some(task) = self.next.take() {
            global.push(task);
        }
    }
}
