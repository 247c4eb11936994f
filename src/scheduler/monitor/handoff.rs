//! The safety net for what no shim can catch: a carrier that computes, or blocks in the kernel.
//!
//! The monitor gathers the timers and descriptors that no carrier has time for, and hands the processor
//! of a stuck carrier to another thread, as Go's `sysmon` does.

use crate::scheduler::processor::instance::processors;
use crate::scheduler::processor::{Gather, Processor, TurnId};
use crate::scheduler::raw_task::Runnable;
use crate::scheduler::{carrier, reactor, tick, timer};
use crate::sys::moment::Moment;
use crate::sys::{clock, kernel, lock};
use std::time::Duration;

/// The tick while carrier after carrier blocks, since the next will likely block too.
const HURRIED_TICK: Duration = Duration::from_micros(150);
const HURRIED_TICKS: u32 = 6;
/// How long a turn may compute, in CPU time, while others wait for its processor.
const TIME_SLICE: Duration = Duration::from_millis(4);
/// How long a turn may last on the clock, where the kernel does not say what it is doing.
const BLIND_TIME_SLICE: Duration = Duration::from_millis(10);
/// How long a carrier may be blocked while it could be waiting for one of the runtime's own locks.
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
        let observations = processors().all.iter().map(|_| Observation::default()).collect();
        Self { observations, hurried_ticks: 0 }
    }

    /// Gives the time to the next tick.
    pub(super) fn tick(&mut self, now: Moment) -> Duration {
        let processors = processors();
        let someone_is_idle = processors.idle_count() > 0;
        if !timer::is_awaited() && reactor::is_neglected(now, tick::PERIOD) {
            if someone_is_idle {
                processors.call_carrier();
            }
            carrier::gather(0, Gather::All);
        }
        let others_wait = processors.any_queued() || processors.any_next();
        self.hurried_ticks = self.hurried_ticks.saturating_sub(1);
        for (processor, observation) in processors.all.iter().zip(&mut self.observations) {
            let Some(turn) = observation.lasting_turn(processor).filter(|_| others_wait) else {
                continue;
            };
            if someone_is_idle {
                processors.call_carrier();
            } else if !observation.is_handed_off && observation.is_stuck(processor, now) {
                observation.is_handed_off = carrier::hand_off(processor.index, turn);
                if !observation.is_handed_off {
                    // Carriers that have work of their own do not steal.
                    processor.queue.spill(&processors.global);
                    processors.call_carrier();
                } else if observation.was_blocked
                    && carrier::handed_off() > 2 * processors.all.len()
                {
                    self.hurried_ticks = HURRIED_TICKS;
                }
            }
        }
        if self.hurried_ticks > 0 { HURRIED_TICK } else { tick::PERIOD }
    }
}

impl Observation {
    /// The processor's turn, if it was in that at the last tick too.
    fn lasting_turn(&mut self, processor: &Processor<Runnable>) -> Option<TurnId> {
        let turn = processor.state.turn();
        if turn != self.turn {
            *self = Self { turn, ..Self::default() };
            return None;
        }
        turn
    }

    /// Whether the carrier is blocked or has used up its slice. One that merely waits for a CPU is
    /// not stuck, and another thread would not help.
    fn is_stuck(&mut self, processor: &Processor<Runnable>, now: Moment) -> bool {
        let thread = carrier::thread_id(processor.index);
        let cpu_time = clock::cpu_time_of(thread);
        let (since, cpu_time_then) = *self.suspect_since.get_or_insert((now, cpu_time));
        let (Some(runnable), Some(cpu_time), Some(cpu_time_then)) =
            (kernel::is_runnable(thread), cpu_time, cpu_time_then)
        else {
            return now.since(since) >= BLIND_TIME_SLICE;
        };
        // Another thread would only queue behind the same lock of ours.
        let blocked = !runnable && (!lock::has_sleepers() || now.since(since) >= LOCK_ALLOWANCE);
        std::mem::replace(&mut self.was_blocked, blocked) && blocked
            || cpu_time.saturating_sub(cpu_time_then) >= TIME_SLICE
    }
}
