//! The compute processors. There are as many as there are ordinary ones, and they share one queue.
//!
//! | transition  | from                    | to          | made by |
//! |-------------|-------------------------|-------------|---------|
//! | `reserve`   | `Vacant`                | `Searching` | whoever has a thread for it |
//! | `unreserve` | `Searching`             | `Vacant`    | the monitor, if the thread is refused |
//! | `next_task` | `Searching`, `Sleeping` | `Running`, `Sleeping` | the carrier |
//! | `push`      | `Sleeping`              | `Searching` | whoever queues a task |
//! | `end_turn`  | `Running`               | `Searching` | the carrier |
//! | `hand_off`  | `Running`               | `Vacant`    | the monitor |
//!
//! Turns are long here, so one lock serves for everything. Nothing allocates or frees under it,
//! because a task in the queue may hold the allocator's lock.

use super::queue::FairQueue;
use crate::scheduler::preemption::Preempter;
use crate::scheduler::raw_task::{Placement, Runnable};
use crate::scheduler::tick;
use crate::signal;
use crate::sys::{Lock, moment::Moment, parker::ThreadParker};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// Identifies one turn on any compute processor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::scheduler) struct ComputeTurn(u64);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// It has no carrier.
    Vacant,
    /// Its carrier will look at the queue before it sleeps.
    Searching,
    Running(ComputeTurn),
    Sleeping,
}

pub(in crate::scheduler) struct ComputeProcessors {
    state: Lock<State>,
    /// Where each processor's carrier sleeps.
    parkers: Box<[ThreadParker]>,
    /// The preempter of each processor's carrier.
    pub(in crate::scheduler) preempters: Box<[Lock<Option<Arc<Preempter>>>]>,
    /// Where the rescuer sleeps while the queue has no preempted task.
    pub(in crate::scheduler) rescuer: ThreadParker,
    /// Set by the monitor while idle ordinary carriers should come over.
    pub(in crate::scheduler) wants_idle_carriers: AtomicBool,
}

struct State {
    queue: FairQueue<Runnable>,
    phases: Box<[Phase]>,
    turns: u64,
    /// When the queue last ceased to be empty.
    crowded_since: Moment,
}

impl State {
    fn count(&self, phase: Phase) -> usize {
        self.phases.iter().filter(|&&other| other == phase).count()
    }

    /// Whether more tasks are queued than the searching carriers will take.
    fn needs_carrier(&self) -> bool {
        self.queue.len() > self.count(Phase::Searching)
    }

    /// Makes the first processor in this phase `Searching`, if one is needed, and returns its
    /// index.
    fn claim(&mut self, phase: Phase) -> Option<usize> {
        let index = self.phases.iter().position(|&other| other == phase)?;
        if !self.needs_carrier() {
            return None;
        }
        self.phases[index] = Phase::Searching;
        Some(index)
    }
}

impl ComputeProcessors {
    pub(in crate::scheduler) fn new(count: usize) -> Self {
        Self {
            state: Lock::new(State {
                queue: FairQueue::new(),
                phases: vec![Phase::Vacant; count].into(),
                turns: 0,
                crowded_since: Moment(0),
            }),
            parkers: (0..count).map(|_| ThreadParker::new()).collect(),
            preempters: (0..count).map(|_| Lock::new(None)).collect(),
            rescuer: ThreadParker::new(),
            wants_idle_carriers: AtomicBool::new(false),
        }
    }

    #[inline(never)]
    pub(in crate::scheduler) fn push(&self, task: Runnable, placement: Placement) {
        let was_preempted = task.was_preempted();
        let mut state = self.state.lock();
        if state.queue.len() == 0 {
            state.crowded_since = tick::coarse_now();
        }
        let fair_time = state.queue.admit(task.fair_time(), placement != Placement::Back);
        task.set_fair_time(fair_time);
        state.queue.push(task, fair_time);
        let sleeper = state.claim(Phase::Sleeping);
        let needs_thread = state.needs_carrier() && state.phases.contains(&Phase::Vacant);
        drop(state);
        if let Some(index) = sleeper {
            self.parkers[index].unpark();
        }
        if was_preempted {
            self.rescuer.unpark();
        }
        // Starting a thread allocates, so that is left to the monitor.
        if needs_thread {
            tick::wake_monitor();
        } else {
            tick::ensure_ticking();
        }
    }

    /// Waits for a task, and begins its turn. The caller is the carrier of a `Searching` processor.
    pub(in crate::scheduler) fn next_task(&self, index: usize) -> (Runnable, ComputeTurn) {
        loop {
            let mut state = self.state.lock();
            if let Some(task) = state.queue.pop() {
                state.turns += 1;
                let turn = ComputeTurn(state.turns);
                state.phases[index] = Phase::Running(turn);
                return (task, turn);
            }
            state.phases[index] = Phase::Sleeping;
            drop(state);
            signal::host::before_sleep();
            self.parkers[index].park(Moment::NEVER);
        }
    }

    /// Returns true if the caller still has the processor.
    #[must_use]
    pub(in crate::scheduler) fn end_turn(&self, index: usize, turn: ComputeTurn) -> bool {
        self.leave_turn(index, turn, Phase::Searching)
    }

    /// Takes the processor from its carrier, if that is still in this turn.
    pub(in crate::scheduler) fn hand_off(&self, index: usize, turn: ComputeTurn) -> bool {
        self.leave_turn(index, turn, Phase::Vacant)
    }

    fn leave_turn(&self, index: usize, turn: ComputeTurn, next: Phase) -> bool {
        let phase = &mut self.state.lock().phases[index];
        let is_in_turn = *phase == Phase::Running(turn);
        if is_in_turn {
            *phase = next;
        }
        is_in_turn
    }

    /// The turn that is under way.
    pub(in crate::scheduler) fn turn(&self, index: usize) -> Option<ComputeTurn> {
        match self.state.lock().phases[index] {
            Phase::Running(turn) => Some(turn),
            _ => None,
        }
    }

    /// For how long tasks have been waiting without a break.
    pub(in crate::scheduler) fn crowded_for(&self) -> Duration {
        let state = self.state.lock();
        if state.queue.len() == 0 {
            Duration::ZERO
        } else {
            Moment::now().since(state.crowded_since)
        }
    }

    /// Claims a vacant processor for a new carrier, if the queued tasks need one.
    pub(in crate::scheduler) fn reserve(&self) -> Option<usize> {
        self.state.lock().claim(Phase::Vacant)
    }

    pub(in crate::scheduler) fn unreserve(&self, index: usize) {
        let mut state = self.state.lock();
        state.phases[index] = Phase::Vacant;
        // A task that was queued meanwhile may have counted on this processor.
        let sleeper = state.claim(Phase::Sleeping);
        drop(state);
        if let Some(sleeper) = sleeper {
            self.parkers[sleeper].unpark();
        }
    }

    /// Takes a task out of the queue, for a thread that has no compute processor.
    pub(in crate::scheduler) fn take(
        &self,
        matches: impl Fn(&Runnable) -> bool,
    ) -> Option<Runnable> {
        self.state.lock().queue.take_first(matches)
    }

    /// Wakes each sleeping carrier for a moment, and says how many carriers are not in a turn.
    pub(in crate::scheduler) fn unpark_idle(&self) -> usize {
        for parker in &self.parkers {
            parker.unpark();
        }
        let state = self.state.lock();
        state.count(Phase::Sleeping) + state.count(Phase::Searching)
    }

    pub(in crate::scheduler) fn stats(&self) -> ComputeStats {
        let state = self.state.lock();
        let carriers = state.phases.len() - state.count(Phase::Vacant);
        ComputeStats {
            carriers,
            awake: carriers - state.count(Phase::Sleeping),
            queued: state.queue.len(),
            turns: state.turns,
            lacks_carrier: state.needs_carrier() && carriers < state.phases.len(),
        }
    }
}

pub(in crate::scheduler) struct ComputeStats {
    /// The processors that have a carrier.
    pub(in crate::scheduler) carriers: usize,
    /// Those of them whose carrier is not asleep.
    pub(in crate::scheduler) awake: usize,
    pub(in crate::scheduler) queued: usize,
    /// How many turns have begun.
    pub(in crate::scheduler) turns: u64,
    /// Whether [`ComputeProcessors::reserve`] would succeed.
    pub(in crate::scheduler) lacks_carrier: bool,
}

impl ComputeStats {
    pub(in crate::scheduler) fn is_active(&self) -> bool {
        self.awake + self.queued > 0
    }
}
