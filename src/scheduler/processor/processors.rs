//! All the processors, and the ways to give them work.
//!
//! The run queue and the timers belong to a processor and not to its carrier, so the monitor can
//! hand them all to another thread at once.
//!
//! A task in a processor's *run-next* place does not wake another carrier, because its own carrier
//! will most likely run it in a moment. In case it does not, one idle carrier is the *watcher*
//! while those places are in use. The watcher sleeps only briefly, and steals a task that it finds
//! in the same place twice.

use super::idle::Idle;
use super::state::{Phase, State, TurnId};
use crate::scheduler::run_queue::{GlobalQueue, LocalQueue, Queued};
use crate::scheduler::timer::Timers;
use crate::sys::moment::Moment;
use crate::sys::sync::{
    AtomicBool, AtomicU64, Lock, Ordering, ThreadParker, fence, fence_after_atomic,
};
use crossbeam_utils::CachePadded;

/// How many ready descriptors one poll takes from the kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PollLimit {
    /// As much as a local queue holds.
    Batch,
    All,
}

/// The world outside the run queues: timers, descriptors and the monitor.
pub(crate) trait Driver: Send + Sync {
    /// Queues the tasks whose descriptors are ready or whose timers are due.
    fn poll(&self, processor: usize, limit: PollLimit);

    /// A carrier has found no task, and is about to go idle.
    fn before_sleep(&self) {}

    /// Does nothing if the carrier `is_woken` already. Otherwise it blocks until a timer or a
    /// descriptor is ready, it is interrupted, or `deadline` comes. Then it calls `returned`, and
    /// queues the tasks that are ready.
    fn wait(
        &self,
        processor: usize,
        deadline: Moment,
        is_woken: &dyn Fn() -> bool,
        returned: &dyn Fn(),
    );

    /// Ends the present or the next `wait`.
    fn interrupt(&self);

    /// Asks the monitor to [start a carrier](Processors::start_carrier) for each processor that is
    /// `Wanted`.
    fn request_carrier(&self);

    /// Whether a carrier that is about to sleep should give up its processor instead, because its
    /// thread is needed elsewhere.
    fn wants_idle_carrier(&self) -> bool;

    /// Tells the monitor that a carrier has stopped being idle, and so may get stuck in a turn.
    fn note_activity(&self);
}

pub(crate) struct Processor<T: Queued> {
    pub(crate) index: usize,
    pub(crate) state: State,
    pub(crate) queue: LocalQueue<T>,
    /// Every carrier reads these, so they do not share a cache line with `state`.
    pub(crate) timers: CachePadded<Timers>,
    /// The turn that the monitor has found stuck. The thread that it sends may end only that turn.
    pub(crate) stuck_turn: Lock<Option<TurnId>>,
    pub(super) parker: ThreadParker,
    pub(super) steals: AtomicU64,
}

pub(crate) struct Processors<T: Queued> {
    pub(crate) all: Box<[CachePadded<Processor<T>>]>,
    pub(crate) global: GlobalQueue<T>,
    pub(super) idle: CachePadded<Idle>,
    pub(super) has_watcher: CachePadded<AtomicBool>,
    pub(super) driver: Box<dyn Driver>,
}

impl<T: Queued> Processors<T> {
    pub(crate) fn new(count: usize, driver: Box<dyn Driver>) -> Self {
        let processor = |index| {
            CachePadded::new(Processor {
                index,
                state: State::new(),
                queue: LocalQueue::new(),
                timers: CachePadded::new(Timers::new()),
                stuck_turn: Lock::new(None),
                parker: ThreadParker::new(),
                steals: AtomicU64::new(0),
            })
        };
        Self {
            all: (0..count).map(processor).collect(),
            global: GlobalQueue::new(count),
            idle: CachePadded::new(Idle::new(count)),
            has_watcher: CachePadded::new(AtomicBool::new(false)),
            driver,
        }
    }

    /// Queues a task from a thread that is not a carrier.
    pub(crate) fn inject(&self, task: T) {
        self.global.push(task);
        self.wake_after_push();
    }

    /// Makes the task the next that `own` runs. The caller is the carrier of `own`.
    pub(crate) fn push_next(&self, own: &Processor<T>, task: T) {
        if own.queue.push_next(task, &self.global) || !self.has_watcher.load(Ordering::SeqCst) {
            self.wake_after_push();
        }
    }

    /// Queues a task that has yielded. The caller is the carrier of `own`, or has lost it during
    /// this turn.
    pub(crate) fn push_yielded(&self, own: &Processor<T>, task: T) {
        own.queue.push_yielded(task, &self.global);
        // A carrier between turns is about to take one task itself.
        let is_between_turns = own.state.phase() == Phase::Scheduling;
        if !is_between_turns || own.queue.len() > 1 || self.global.len() > 0 || own.queue.has_next()
        {
            self.wake_after_push();
        }
    }

    /// Wakes an idle carrier, unless one is searching already.
    pub(crate) fn wake_carrier(&self) {
        fence(Ordering::SeqCst);
        self.wake_after_fence();
    }

    /// Like [`wake_carrier`](Self::wake_carrier), right after a push. Each push ends in an atomic
    /// exchange, which on x86_64 is a fence already.
    pub(super) fn wake_after_push(&self) {
        fence_after_atomic();
        self.wake_after_fence();
    }

    fn wake_after_fence(&self) {
        if let Some((index, phase)) = self.idle.claim(|index| &self.all[index].state) {
            self.unpark(index, phase);
        }
    }

    #[cold]
    fn unpark(&self, index: usize, from: Phase) {
        match from {
            // Starting a thread allocates, so that is left to the monitor.
            Phase::Vacant => self.driver.request_carrier(),
            Phase::Polling => self.driver.interrupt(),
            _ => self.all[index].parker.unpark(),
        }
    }

    /// Wakes each idle carrier for a moment, and says how many carriers are not in a turn.
    pub(crate) fn unpark_idle(&self) -> usize {
        let mut free = 0;
        for processor in &self.all {
            let phase = processor.state.phase();
            match phase {
                Phase::Sleeping | Phase::Polling => self.unpark(processor.index, phase),
                Phase::Searching | Phase::Scheduling => {}
                _ => continue,
            }
            free += 1;
        }
        free
    }

    /// The monitor calls this for a processor that is `Wanted` or `Refused`. `start` starts the
    /// carrier's thread, and says whether it could.
    pub(crate) fn start_carrier(
        &self,
        processor: &Processor<T>,
        start: impl FnOnce() -> bool,
    ) -> bool {
        if processor.state.phase() == Phase::Refused {
            self.idle.count_search();
        }
        self.idle.unlist(processor.index);
        processor.state.start_carrier();
        let started = start();
        if !started {
            processor.state.refuse();
            self.idle.uncount_search();
            if self.any_queued() {
                self.wake_carrier();
            }
        }
        started
    }

    /// Whether any task is in a queue. A run-next task does not count.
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

    /// How many processors have a carrier, or are about to get one.
    pub(crate) fn carrier_count(&self) -> usize {
        self.all.iter().filter(|processor| processor.state.phase() != Phase::Vacant).count()
    }

    pub(crate) fn idle_count(&self) -> usize {
        self.idle.count()
    }

    /// Whether an idle carrier is blocked in the driver, or has only just been woken from there.
    pub(crate) fn has_poller(&self) -> bool {
        self.idle.has_poller()
    }

    /// Counts the tasks that are running, those that wait for a turn, and the steals so far.
    pub(crate) fn stats(&self) -> (usize, usize, u64) {
        let (mut running, mut queued, mut steals) = (0, self.global.len(), 0);
        for processor in &self.all {
            running += usize::from(processor.state.phase() == Phase::Running);
            queued += processor.queue.len() + usize::from(processor.queue.has_next());
            steals += processor.steals.load(Ordering::Relaxed);
        }
        (running, queued, steals)
    }
}
