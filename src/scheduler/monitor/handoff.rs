//! What the monitor does about a turn that lasts while other tasks wait.
//!
//! It first asks for the task to be preempted. If the task blocks in the kernel, or comes to no
//! safe point, the monitor hands the processor to another thread. It also polls the timers and
//! descriptors when no carrier has time to.

use super::rescuer;
use crate::scheduler::compute::ComputeTurn;
use crate::scheduler::preemption::{self, Preempter};
use crate::scheduler::processor::{PollLimit, TurnId};
use crate::scheduler::{carrier, runtime, runtime::Runtime, tick};
use crate::sys::{Lock, clock, kernel, lock, moment::Moment};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

/// The period of the tick while one carrier after another blocks, because the next is likely to
/// block too.
const HURRIED_TICK: Duration = Duration::from_micros(150);
const HURRIED_TICKS: u32 = 6;
/// How much CPU time a turn may use while others wait for its processor, if it cannot be preempted.
const TIME_SLICE: Duration = Duration::from_millis(4);
/// The same for a turn that has been asked to end. That takes a tick of the kernel's, or a few.
const TIME_TO_PREEMPT: Duration = Duration::from_millis(12);
/// The same on a compute processor, where only other CPU-bound tasks wait.
const TIME_TO_PREEMPT_COMPUTE: Duration = Duration::from_millis(50);
/// How long a turn may last by the clock, if the kernel will not say what its thread is doing.
const BLIND_TIME_SLICE: Duration = Duration::from_millis(10);
/// How long a carrier may stay blocked, if it could be waiting for one of the runtime's own locks.
const LOCK_ALLOWANCE: Duration = Duration::from_millis(40);

pub(super) struct Handoffs {
    /// One for each processor.
    observations: Box<[Observation<TurnId>]>,
    compute_observations: Box<[Observation<ComputeTurn>]>,
    hurried_ticks: u32,
}

/// What the monitor has seen of a processor's present turn.
struct Observation<T> {
    turn: Option<T>,
    /// When the turn was first seen to last, and its thread's CPU time then.
    suspect_since: Option<(Moment, Option<Duration>)>,
    was_blocked: bool,
    is_handed_off: bool,
}

impl Handoffs {
    pub(super) fn new() -> Self {
        let indices = || 0..runtime::get().processors.all.len();
        Self {
            observations: indices().map(|_| Observation::of(None)).collect(),
            compute_observations: indices().map(|_| Observation::of(None)).collect(),
            hurried_ticks: 0,
        }
    }

    /// Looks at every processor, and returns the time until the next tick.
    pub(super) fn tick(&mut self, now: Moment) -> Duration {
        self.hurried_ticks = self.hurried_ticks.saturating_sub(1);
        self.check_processors(now);
        self.check_compute_processors(now);
        if self.hurried_ticks > 0 { HURRIED_TICK } else { tick::PERIOD }
    }

    fn check_processors(&mut self, now: Moment) {
        let Runtime { processors, preempters, reactor, poller_deadline, carriers, .. } =
            runtime::get();
        let someone_is_idle = processors.idle_count() > 0;
        if !poller_deadline.has_poller() && reactor.is_neglected(now) {
            if someone_is_idle {
                processors.wake_carrier();
            }
            carrier::poll(0, PollLimit::All);
        }
        let others_wait = processors.any_queued() || processors.any_next();
        let compute_tasks_wait = runtime::get().compute.stats().queued > 0;
        for (processor, observation) in processors.all.iter().zip(&mut self.observations) {
            let Some(turn) = observation.lasting(processor.state.turn()) else { continue };
            let preempter = &preempters[processor.index];
            if !others_wait {
                // A task that computed here would have a whole thread, while its peers share theirs.
                if compute_tasks_wait && let Some(preempter) = preempter.lock().clone() {
                    request_preemption(&preempter);
                }
            } else if someone_is_idle {
                processors.wake_carrier();
            } else if !observation.is_handed_off
                && observation.check_stuck(preempter, TIME_TO_PREEMPT, now)
            {
                observation.is_handed_off = carrier::hand_off(processor.index, turn);
                if !observation.is_handed_off {
                    // No thread can take over. Carriers that have work of their own do not steal,
                    // so the tasks go to the global queue, where those carriers will find them.
                    processor.queue.spill(&processors.global);
                    processors.wake_carrier();
                } else if observation.was_blocked
                    && carriers.load(Ordering::Relaxed) > 3 * processors.all.len()
                {
                    self.hurried_ticks = HURRIED_TICKS;
                }
            }
        }
    }

    fn check_compute_processors(&mut self, now: Moment) {
        let Runtime { compute, handoffs, .. } = runtime::get();
        let stats = compute.stats();
        if stats.queued == 0 {
            return;
        }
        for (index, observation) in self.compute_observations.iter_mut().enumerate() {
            if let Some(turn) = observation.lasting(compute.turn(index))
                && observation.check_stuck(&compute.preempters[index], TIME_TO_PREEMPT_COMPUTE, now)
                && compute.hand_off(index, turn)
            {
                handoffs.fetch_add(1, Ordering::Relaxed);
            }
        }
    }
}

impl<T: Copy + PartialEq> Observation<T> {
    fn of(turn: Option<T>) -> Self {
        Self { turn, suspect_since: None, was_blocked: false, is_handed_off: false }
    }

    /// Returns the processor's `turn`, if the processor was in that same turn at the last look.
    fn lasting(&mut self, turn: Option<T>) -> Option<T> {
        if turn != self.turn {
            *self = Self::of(turn);
            return None;
        }
        turn
    }

    /// Asks for the turn to end. It returns true if the carrier has been blocked for two ticks, or
    /// has used up its time. A carrier that only waits for a CPU is not stuck, and another thread
    /// would not help.
    fn check_stuck(
        &mut self,
        preempter: &Lock<Option<Arc<Preempter>>>,
        time_to_preempt: Duration,
        now: Moment,
    ) -> bool {
        let Some(preempter) = preempter.lock().clone() else { return false };
        let thread = preempter.thread_id;
        let cpu_time = clock::cpu_time_of(thread);
        let (since, cpu_time_then) = *self.suspect_since.get_or_insert((now, cpu_time));
        let (Some(runnable), Some(cpu_time), Some(cpu_time_then)) =
            (kernel::is_runnable(thread), cpu_time, cpu_time_then)
        else {
            request_preemption(&preempter);
            return now.since(since) >= BLIND_TIME_SLICE;
        };
        // If the carrier may be waiting for a lock of ours, a new carrier would only wait for it
        // too.
        let blocked = !runnable && (!lock::has_sleepers() || now.since(since) >= LOCK_ALLOWANCE);
        let limit =
            if runnable && request_preemption(&preempter) { time_to_preempt } else { TIME_SLICE };
        std::mem::replace(&mut self.was_blocked, blocked) && blocked
            || cpu_time.saturating_sub(cpu_time_then) >= limit
    }
}

/// Returns false if the task will not be preempted.
fn request_preemption(preempter: &Preempter) -> bool {
    preemption::is_on() && (!rescuer::ensure_ready() || preempter.request())
}
