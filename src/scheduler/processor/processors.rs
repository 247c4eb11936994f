//! All the processors, and the ways to give them work.
//!
//! The run queue and the timers belong to a processor and not to its carrier, so the monitor can hand
//! them all to another thread at once.
//!
//! Nobody is called for a task in a run-next slot. Instead, while those slots are in use, one idle
//! carrier only *naps*, and steals a task that it finds in the same slot twice.

use super::idle::Idle;
use super::state::{Phase, State};
use crate::scheduler::run_queue::{GlobalQueue, LocalQueue, Queued};
use crate::sys::moment::Moment;
use crate::sys::sync::{AtomicBool, AtomicU64, Ordering, ThreadParker, fence, fence_after_atomic};
use crossbeam_utils::CachePadded;

/// How much of what is ready to take from the kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Gather {
    /// As much as a local queue holds.
    Batch,
    All,
}

/// The world outside the run queues: timers, descriptors and the monitor.
pub(crate) trait Driver: Send + Sync {
    /// Queues the tasks whose descriptors are ready or whose timers are due.
    fn gather(&self, processor: usize, amount: Gather);

    /// Unless the carrier `is_called`, blocks until there is something to gather or an interruption,
    /// and at most until `deadline`. Then it calls `returned`, and gathers.
    fn wait(
        &self,
        processor: usize,
        deadline: Moment,
        is_called: &dyn Fn() -> bool,
        returned: &dyn Fn(),
    );

    /// Ends the present or the next `wait`.
    fn interrupt(&self);

    /// A processor has stopped being idle. If it is `Wanted`, it needs [staffing](Processors::staff).
    fn notice(&self, phase: Phase);
}

pub(crate) struct Processor<T: Queued> {
    pub(crate) index: usize,
    pub(crate) state: State,
    pub(crate) queue: LocalQueue<T>,
    pub(super) parker: ThreadParker,
    pub(super) steals: AtomicU64,
}

pub(crate) struct Processors<T: Queued> {
    pub(crate) all: Box<[CachePadded<Processor<T>>]>,
    pub(crate) global: GlobalQueue<T>,
    pub(super) idle: CachePadded<Idle>,
    pub(super) someone_naps: CachePadded<AtomicBool>,
    pub(super) driver: Box<dyn Driver>,
}

impl<T: Queued> Processors<T> {
    pub(crate) fn new(count: usize, driver: Box<dyn Driver>) -> Self {
        let processor = |index| {
            let (state, queue, parker) = (State::new(), LocalQueue::new(), ThreadParker::new());
            CachePadded::new(Processor { index, state, queue, parker, steals: AtomicU64::new(0) })
        };
        Self {
            all: (0..count).map(processor).collect(),
            global: GlobalQueue::new(count),
            idle: CachePadded::new(Idle::new(count)),
            someone_naps: CachePadded::new(AtomicBool::new(false)),
            driver,
        }
    }

    /// By a thread that is no carrier.
    #[inline]
    pub(crate) fn inject(&self, task: T) {
        self.global.push(task);
        self.call_after_push();
    }

    /// By the carrier of `own`.
    #[inline]
    pub(crate) fn push_next(&self, own: &Processor<T>, task: T) {
        if own.queue.push_next(task, &self.global) || !self.someone_naps.load(Ordering::SeqCst) {
            self.call_after_push();
        }
    }

    /// By the carrier of `own`, or by one that has lost it during this turn.
    #[inline]
    pub(crate) fn push_yielded(&self, own: &Processor<T>, task: T) {
        own.queue.push_yielded(task, &self.global);
        // A carrier between turns is about to take one task itself.
        let is_between_turns = own.state.phase() == Phase::Scheduling;
        if !is_between_turns || own.queue.len() > 1 || self.global.len() > 0 || own.queue.has_next()
        {
            self.call_after_push();
        }
    }

    /// Rouses an idle carrier, unless one is already searching.
    #[inline]
    pub(crate) fn call_carrier(&self) {
        fence(Ordering::SeqCst);
        self.call_after_fence();
    }

    /// A push ends in an atomic exchange: on the run-next slot, a local queue's lock or the global queue's length.
    #[inline]
    pub(super) fn call_after_push(&self) {
        fence_after_atomic();
        self.call_after_fence();
    }

    #[inline]
    fn call_after_fence(&self) {
        if let Some((index, phase)) = self.idle.call(|index| &self.all[index].state) {
            self.rouse(index, phase);
        }
    }

    #[cold]
    fn rouse(&self, index: usize, from: Phase) {
        match from {
            // Starting a thread allocates, so that is left to the monitor.
            Phase::Vacant => self.driver.notice(Phase::Wanted),
            Phase::Polling => self.driver.interrupt(),
            _ => self.all[index].parker.unpark(),
        }
    }

    /// Wakes each idle carrier for a moment, and says how many carriers are not in a turn.
    pub(crate) fn rouse_free(&self) -> usize {
        let is_free = |processor: &&CachePadded<Processor<T>>| match processor.state.phase() {
            idle @ (Phase::Sleeping | Phase::Polling) => {
                self.rouse(processor.index, idle);
                true
            }
            phase => matches!(phase, Phase::Searching | Phase::Scheduling),
        };
        self.all.iter().filter(is_free).count()
    }

    /// By the monitor, for a processor that is `Wanted` or `Refused`: has `start` find it a carrier.
    pub(crate) fn staff(&self, processor: &Processor<T>, start: impl FnOnce() -> bool) -> bool {
        if processor.state.phase() == Phase::Refused {
            self.idle.count_search();
        }
        self.idle.unlist(processor.index);
        processor.state.staff();
        let started = start();
        if !started {
            processor.state.refuse();
            self.idle.uncount_search();
            if self.any_queued() {
                self.call_carrier();
            }
        }
        started
    }

    /// Whether any task is in a queue. Run-next slots do not count.
    pub(crate) fn any_queued(&self) -> bool {
        self.global.len() > 0 || self.all.iter().any(|processor| processor.queue.len() > 0)
    }

    pub(crate) fn any_next(&self) -> bool {
        self.all.iter().any(|processor| processor.queue.has_next())
    }

    /// How many turns have begun.
    pub(crate) fn turns(&self) -> u64 {
        self.all.iter().map(|processor| processor.state.turns()).sum()
    }

    pub(crate) fn idle_count(&self) -> usize {
        self.idle.count()
    }

    /// Whether an idle carrier is in the driver, or has only just been called from there.
    pub(crate) fn has_poller(&self) -> bool {
        self.idle.has_poller()
    }

    /// The tasks that are running, those that wait for a turn, and the steals so far.
    pub(crate) fn census(&self) -> (usize, usize, u64) {
        self.all.iter().fold((0, self.global.len(), 0), |(running, queued, steals), processor| {
            (
                running + usize::from(processor.state.phase() == Phase::Running),
                queued + processor.queue.len() + usize::from(processor.queue.has_next()),
                steals + processor.steals.load(Ordering::Relaxed),
            )
        })
    }
}
