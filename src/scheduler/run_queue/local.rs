//! One processor's run queue: a bounded deque for each class, and the run-next slot.
//!
//! A task that a virtual thread wakes or spawns goes into the slot, since its waker will most likely
//! wait soon, and what the two share is in this core's cache.
//!
//! The deques are under a lock. A carrier whose processor has been handed off may still push, and a
//! thief cannot use crossbeam's `Stealer`: that runs the process-wide epoch collector, and with it
//! other libraries' destructors. This lock is taken before the global queue's, and never with another
//! processor's.

use super::global::{GlobalQueue, Queued};
use super::linked::{Fifo, Slot};
use super::round::{Class, Round};
use crate::sys::moment::Moment;
use crate::sys::sync::{AtomicU32, AtomicUsize, Lock, Ordering};
use crossbeam_deque::Worker;

/// A deque's first buffer holds this many. Within that it neither allocates nor collects.
pub(crate) const LOCAL_CAPACITY: usize = 64;
/// So many tasks go to the global queue at a time, so that its lock is seldom taken.
const OUTBOX_CAPACITY: usize = LOCAL_CAPACITY / 2;
const MOST_RUN_NEXT_IN_A_ROW: u32 = 2;

pub(crate) struct LocalQueue<T: Queued> {
    next: Slot<T>,
    /// About how often `next` has been filled.
    next_version: AtomicU32,
    /// How many turns `next` has had since the lanes had one.
    next_in_a_row: AtomicU32,
    /// How many tasks are in the lanes. Written under the lock.
    len: AtomicUsize,
    locked: Lock<Locked<T>>,
}

struct Locked<T: Queued> {
    lanes: [Lane<T>; Class::COUNT],
    round: Round,
}

/// One class's tasks. Their order is the deque, the global queue, and then the outbox.
struct Lane<T: Queued> {
    deque: Worker<T>,
    outbox: Fifo<T>,
}

impl<T: Queued> Lane<T> {
    #[inline]
    fn len(&self) -> usize {
        self.deque.len() + self.outbox.len()
    }

    fn pop(&mut self) -> Option<T> {
        self.deque.pop().or_else(|| self.outbox.pop())
    }

    /// For an empty deque: takes a processor's share of the global queue, and gives the first task.
    #[inline(never)]
    fn refill(&mut self, global: &GlobalQueue<T>, class: Class) -> Option<T> {
        let mut share = if global.len_of(class) == 0 {
            std::mem::take(&mut self.outbox)
        } else {
            global.with(class, |queue| {
                // Tasks that keep coming back would otherwise meet in the global queue for ever.
                let takes_all =
                    !self.outbox.is_empty() && queue.len() + self.outbox.len() <= LOCAL_CAPACITY;
                queue.append(&mut self.outbox);
                let count = if takes_all {
                    queue.len()
                } else {
                    global.fair_share(queue.len()).min(LOCAL_CAPACITY)
                };
                queue.drain().take(count).collect()
            })
        };
        // Those of a short queue have run too lately to have left the cache.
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
    /// Whether others changed their queue on the way. A carrier that was about to go idle may then
    /// have missed them.
    pub(crate) moved_others: bool,
}

impl<T: Queued> LocalQueue<T> {
    pub(crate) fn new() -> Self {
        let lanes = Class::ALL.map(|_| Lane { deque: Worker::new_fifo(), outbox: Fifo::new() });
        Self {
            next: Slot::new(),
            next_version: AtomicU32::new(0),
            next_in_a_row: AtomicU32::new(0),
            len: AtomicUsize::new(0),
            locked: Lock::new(Locked { lanes, round: Round::OVER }),
        }
    }

    /// How many tasks are in the lanes.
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
    fn with<R>(&self, lane: &mut Lane<T>, change: impl FnOnce(&mut Lane<T>) -> R) -> R {
        let others = self.len() - lane.len();
        let result = change(lane);
        self.len.store(others + lane.len(), Ordering::Relaxed);
        result
    }

    /// Fills the run-next slot. True if that has sent another task to the back of its class.
    #[inline]
    pub(crate) fn push_next(&self, task: T, global: &GlobalQueue<T>) -> bool {
        self.next_version.store(self.next_version().wrapping_add(1), Ordering::Relaxed);
        self.next.replace(Some(task)).map(|displaced| self.push(displaced, global)).is_some()
    }

    /// Queues a task at the back of its class.
    #[inline]
    pub(crate) fn push(&self, task: T, global: &GlobalQueue<T>) {
        self.push_locked(&mut self.locked.lock(), task, global);
    }

    /// Like [`push`](Self::push), for a task that has not run for a while.
    #[inline]
    pub(crate) fn push_cold(&self, task: T, global: &GlobalQueue<T>) {
        if self.len() < LOCAL_CAPACITY && global.len_of(task.class()) == 0 {
            task.prefetch();
        }
        self.push(task, global);
    }

    /// Like [`push`](Self::push), for a task that has yielded.
    #[inline]
    pub(crate) fn push_yielded(&self, task: T, global: &GlobalQueue<T>) {
        self.push_yielded_locked(&mut self.locked.lock(), task, global);
    }

    #[inline(always)]
    fn push_yielded_locked(&self, locked: &mut Locked<T>, task: T, global: &GlobalQueue<T>) {
        if locked.lanes[Class::Woken as usize].len() == 0 && global.len_of(Class::Woken) == 0 {
            // It has yielded to the other classes alone, which get whole rounds before it goes on.
            locked.round = Round::OVER;
        }
        self.push_locked(locked, task, global);
    }

    #[inline(always)]
    fn push_locked(&self, locked: &mut Locked<T>, task: T, global: &GlobalQueue<T>) {
        let class = task.class();
        let lane = &mut locked.lanes[class as usize];
        self.len.store(self.len() + 1, Ordering::Relaxed);
        if lane.outbox.is_empty() && lane.deque.len() < LOCAL_CAPACITY && global.len_of(class) == 0
        {
            return lane.deque.push(task);
        }
        lane.outbox.push(task);
        if lane.outbox.len() == OUTBOX_CAPACITY {
            self.send_outbox(lane, global, class);
        }
    }

    #[inline(never)]
    fn send_outbox(&self, lane: &mut Lane<T>, global: &GlobalQueue<T>, class: Class) {
        self.with(lane, |lane| global.with(class, |queue| queue.append(&mut lane.outbox)));
    }

    /// By the carrier: exchanges a task that has just yielded for the first in line. Gives it back if there is none, or
    /// if another class, the run-next slot or the global queue has a claim to the turn.
    #[inline(always)]
    pub(crate) fn swap(&self, yielded: T, global: &GlobalQueue<T>) -> Result<T, T> {
        if self.has_next() || self.len() == 0 || global.len() > 0 {
            return Err(yielded);
        }
        let locked = self.locked.lock();
        let woken = &locked.lanes[Class::Woken as usize].deque;
        let Some(first) = (woken.len() == self.len()).then(|| woken.pop()).flatten() else {
            return Err(yielded);
        };
        woken.push(yielded);
        self.next_in_a_row.store(0, Ordering::Relaxed);
        Ok(first)
    }

    /// By the carrier: queues the task that has just `yielded`, and gives the one whose turn it is, from here or from the
    /// global queue.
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
                let moved_others =
                    yielded.map(|yielded| self.push_yielded(yielded, global)).is_some();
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
            let Locked { lanes, round } = &mut *locked;
            let waiting =
                |class| lanes[class as usize].len() + global.fair_share(global.len_of(class));
            let class = round.next(now, waiting)?;
            let lane = &mut lanes[class as usize];
            if let Some(task) = lane.deque.pop() {
                self.len.store(self.len() - 1, Ordering::Relaxed);
                return Some(Taken { task, moved_others });
            }
            if let Some(task) = self.with(lane, |lane| lane.refill(global, class)) {
                return Some(Taken { task, moved_others: true });
            }
        }
    }

    /// Takes the older half of one class from `victim`.
    pub(crate) fn steal_from(&self, victim: &Self, global: &GlobalQueue<T>) -> Option<Taken<T>> {
        let mut locked = (victim.len() > 0).then(|| victim.locked.lock())?;
        let lane = locked.lanes.iter_mut().find(|lane| lane.len() > 0)?;
        let mut stolen: Fifo<T> = victim
            .with(lane, |lane| (0..lane.len().div_ceil(2)).map_while(|_| lane.pop()).collect());
        drop(locked);
        let (task, moved_others) = (stolen.pop()?, !stolen.is_empty());
        if moved_others {
            let mut locked = self.locked.lock();
            stolen.drain().for_each(|task| self.push_locked(&mut locked, task, global));
        }
        Some(Taken { task, moved_others })
    }

    /// Takes the task in the run-next slot, if it has been there since `version`.
    pub(crate) fn steal_next(&self, version: u32) -> Option<T> {
        (self.next_version() == version).then(|| self.next.take())?
    }

    /// Moves every task to the global queue, for a processor that is stuck.
    pub(crate) fn spill(&self, global: &GlobalQueue<T>) {
        for lane in &mut self.locked.lock().lanes {
            self.with(lane, |lane| {
                std::iter::from_fn(|| lane.pop()).for_each(|task| global.push(task))
            });
        }
        self.next.take().into_iter().for_each(|task| global.push(task));
    }
}
