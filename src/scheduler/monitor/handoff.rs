//! The safety net for what no shim can catch: a carrier that computes, or blocks in the kernel.
//!
//! The monitor polls the timers and descriptors when no carrier has time to, and hands the
//! processor of a stuck carrier to another thread.

use crate::scheduler::processor::{PollLimit, Processor, TurnId};
use crate::scheduler::{carrier, raw_task::Runnable, runtime, runtime::Runtime, tick};
use crate::sys::{clock, kernel, lock, moment::Moment};
use std::sync::atomic::Ordering;
use std::time::Duration;

/// The period of the tick while one carrier after another blocks, because the next is likely to
/// block too.
const HURRIED_TICK: Duration = Duration::from_micros(150);
const HURRIED_TICKS: u32 = 6;
/// How long a turn may compute, in CPU time, while others wait for its processor.
const TIME_SLICE: Duration = Duration::from_millis(4);
/// How long a turn may last by the clock, if the kernel will not say what its thread is doing.
const BLIND_TIME_SLICE: Duration = Duration::from_millis(10);
/// How long a carrier may stay blocked, if it could be waiting for one of the runtime's own locks.
const LOCK_ALLOWANCE: Duration = Duration::from_millis(40);

pub(super) struct Handoffs {
    /// One for each processor.
    observations: Box<[Observation]>,
    hurried_ticks: u32,
}

/// What the monitor has seen of a processor's present turn.
#[derive(Default)]
struct Observation {
    turn: Option<TurnId>,
    /// When the turn was first seen to last, and its thread's CPU time then.
    suspect_since: Option<(Moment, Option<Duration>)>,
    was_blocked: bool,
    is_handed_off: bool,
}

impl Handoffs {
    pub(super) fn new() -> Self {
        let observations =
            runtime::get().processors.all.iter().map(|_| Observation::default()).collect();
        Self { observations, hurried_ticks: 0 }
    }

    /// Looks at every processor, and returns the time until the next tick.
    pub(super) fn tick(&mut self, now: Moment) -> Duration {
        let Runtime { processors, reactor, poller_deadline, carriers, .. } = runtime::get();
        let someone_is_idle = processors.idle_count() > 0;
        if !poller_deadline.has_poller() && reactor.is_neglected(now) {
            if someone_is_idle {
                processors.wake_carrier();
            }
            carrier::poll(0, PollLimit::All);
        }
        let others_wait = processors.any_queued() || processors.any_next();
        self.hurried_ticks = self.hurried_ticks.saturating_sub(1);
        for (processor, observation) in processors.all.iter().zip(&mut self.observations) {
            let Some(turn) = observation.lasting_turn(processor).filter(|_| others_wait) else {
                continue;
            };
            if someone_is_idle {
                processors.wake_carrier();
            } else if !observation.is_handed_off && observation.check_stuck(processor, now) {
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
        if self.hurried_ticks > 0 { HURRIED_TICK } else { tick::PERIOD }
    }
}

impl Observation {
    /// Gives the processor's turn, if the processor was in that same turn at the last tick.
    fn lasting_turn(&mut self, processor: &Processor<Runnable>) -> Option<TurnId> {
        let turn = processor.state.turn();
        if turn != self.turn {
            *self = Self { turn, ..Self::default() };
            return None;
        }
        turn
    }

    /// Returns true if the carrier has been blocked for two ticks, or has used up its time slice. A
    /// carrier that only waits for a CPU is not stuck, and another thread would not help.
    fn check_stuck(&mut self, processor: &Processor<Runnable>, now: Moment) -> bool {
        let thread = processor.thread_id.load(Ordering::Relaxed);
        let cpu_time = clock::cpu_time_of(thread);
        let (since, cpu_time_then) = *self.suspect_since.get_or_insert((now, cpu_time));
        let (Some(runnable), Some(cpu_time), Some(cpu_time_then)) =
            (kernel::is_runnable(thread), cpu_time, cpu_time_then)
        else {
            return now.since(since) >= BLIND_TIME_SLICE;
        };
        // If the carrier may be waiting for a lock of ours, a new carrier would only wait for it
        // too.
        let blocked = !runnable && (!lock::has_sleepers() || now.since(since) >= LOCK_ALLOWANCE);
        std::mem::replace(&mut self.was_blocked, blocked) && blocked
            || cpu_time.saturating_sub(cpu_time_then) >= TIME_SLICE
    }
}
