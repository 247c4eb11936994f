//! How much CPU time a task uses: its CPU clock, and whether it is CPU-bound.
//!
//! Reading a thread's CPU clock is a system call, which would cost more than the rest of a switch.
//! So most turns are only *sampled*, as a kernel samples its threads: a turn during which the
//! monitor's tick comes is charged for that tick, and the others are free. A turn is *timed*
//! exactly if someone reads the task's clock, or if the task has lately been caught by a sample.
//!
//! Only exact times and preemptions make a task CPU-bound. A sample may have hit the shortest turn.

use crate::scheduler::tick;
use crate::sys::{clock, host::host_local, kernel, moment::Moment};
use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};
use std::time::Duration;

/// A task is CPU-bound if it computes for this many nanoseconds between two waits.
const LONG_BURST: u32 = 200_000;
/// A longer burst counts as this long. A task that has stopped computing is then no longer
/// CPU-bound after five waits.
const LONGEST_BURST: u32 = 4_000_000;
/// The nanoseconds of a burst that each spawn excuses. A task that mostly spawns belongs beside the
/// run queue that it fills.
const SPAWN: u32 = 1000;
/// How many turns are timed after a sample or a long burst.
const TURNS_TO_TIME: u8 = 8;
/// The nanoseconds that one sample stands for, which is about a tick.
const SAMPLE: u64 = 1 << 21;
/// Stands for the start of a timed turn. It is so long ago that it puts no bound on the charge.
const TIMED: Moment = Moment(0);

/// A reading of an OS thread's CPU clock.
#[derive(Clone, Copy)]
struct Reading {
    thread: u32,
    nanos: u64,
}

host_local! {
    static LAST_READING: Option<Reading> = None;
}

fn cpu_time_of(thread: u32) -> u64 {
    clock::cpu_time_of(thread).map_or(0, |time| time.as_nanos() as u64)
}

#[cold]
fn read_own_thread() -> Reading {
    let thread = LAST_READING.get().map_or_else(kernel::thread_id, |last| last.thread);
    let reading = Reading { thread, nanos: cpu_time_of(thread) };
    LAST_READING.replace(Some(reading));
    reading
}

/// The most that a turn may be charged, if it began and ended at these moments.
#[inline]
fn most_charged(began: Moment, ended: Moment) -> u64 {
    (ended.0 / SAMPLE).saturating_sub(began.0 / SAMPLE) * SAMPLE
}

/// Only the holder of the right to run writes these fields, apart from `is_watched` and
/// `reported`. Anyone may read the atomic ones.
#[derive(Default)]
pub(crate) struct CpuUsage {
    /// The nanoseconds of the turns that have ended.
    total: AtomicU64,
    /// The low half is the id of the OS thread that runs the task, or zero between turns. The high
    /// half counts the turns. The next two fields change only between turns, so a reader that finds
    /// this word unchanged has read them whole.
    turn: AtomicU64,
    began: AtomicU64,
    /// The last reading of that thread's clock before the turn.
    thread_time: AtomicU64,
    /// The most that any reader has been told, so that the clock never goes back.
    reported: AtomicU64,
    is_watched: AtomicBool,
    turns_to_time: Cell<u8>,
    /// The nanoseconds that the task has used since its last wait.
    burst: Cell<u32>,
    /// How much of that its spawns excuse.
    excused: Cell<u32>,
    /// The longest recent burst. It halves at each wait.
    load: Cell<u32>,
}

impl CpuUsage {
    pub(super) const TURN_OFFSET: usize = std::mem::offset_of!(Self, turn);

    #[inline]
    pub(super) fn begin_turn(&self) {
        if self.turns_to_time.get() > 0 || self.is_watched.load(Relaxed) {
            self.start(TIMED, read_own_thread());
        } else {
            // A thread's first turn is only sampled too. It is slowed by page faults that say
            // nothing about the task.
            self.start(tick::rough_now(), LAST_READING.get().unwrap_or_else(read_own_thread));
        }
    }

    /// Charges the task for all the time that the calling OS thread uses from now on.
    pub(super) fn begin_endless_turn(&self) {
        self.start(TIMED, read_own_thread());
    }

    #[inline]
    fn start(&self, began: Moment, reading: Reading) {
        fence(Release);
        self.began.store(began.0, Relaxed);
        self.thread_time.store(reading.nanos, Relaxed);
        self.turn.store(self.turn.load(Relaxed) | u64::from(reading.thread), Release);
    }

    /// Marks the task as not running, and returns when its turn began.
    #[inline]
    fn stop(&self) -> Moment {
        let next_turn = (self.turn.load(Relaxed) | u64::from(u32::MAX)).wrapping_add(1);
        self.turn.store(next_turn, Relaxed);
        Moment(self.began.load(Relaxed))
    }

    #[inline]
    pub(super) fn end_turn(&self, was_preempted: bool) {
        let began = self.stop();
        let most = most_charged(began, tick::rough_now());
        if most > 0 {
            self.charge(most);
            self.judge(began == TIMED, was_preempted);
        }
    }

    #[cold]
    fn charge(&self, most: u64) -> Reading {
        let reading = read_own_thread();
        let used = reading.nanos.saturating_sub(self.thread_time.load(Relaxed)).min(most);
        self.total.store(self.total.load(Relaxed) + used, Release);
        self.burst.set((u64::from(self.burst.get()) + used).min(LONGEST_BURST.into()) as u32);
        reading
    }

    fn judge(&self, was_timed: bool, was_preempted: bool) {
        if !was_timed {
            self.burst.set(0);
            self.turns_to_time.set(TURNS_TO_TIME);
        } else if !was_preempted {
            let burst = self.burst.take().saturating_sub(self.excused.take());
            self.load.set(burst.max(self.load.get() / 2));
            let turns_left = self.turns_to_time.get().saturating_sub(1);
            self.turns_to_time.set(if self.is_cpu_bound() { TURNS_TO_TIME } else { turns_left });
        }
    }

    /// Notes that the task has kept its carrier for so long that it must be preempted.
    pub(in crate::scheduler) fn mark_cpu_bound(&self) {
        self.load.set(LONGEST_BURST);
        self.turns_to_time.set(TURNS_TO_TIME);
    }

    /// Only the task itself may call this.
    #[inline]
    pub(crate) fn note_spawn(&self) {
        self.excused.set(self.excused.get().saturating_add(SPAWN));
    }

    /// What a task has done on one dispatcher says nothing of what it will do on the next.
    pub(super) fn forget_load(&self) {
        self.load.set(0);
    }

    #[inline]
    pub(super) fn is_cpu_bound(&self) -> bool {
        self.load.get() >= LONG_BURST
    }

    /// The OS thread of the present turn.
    pub(super) fn thread(&self) -> Option<u32> {
        Some(self.turn.load(Relaxed) as u32).filter(|&thread| thread != 0)
    }

    pub(super) fn has_ended_a_turn(&self) -> bool {
        self.turn.load(Relaxed) >> u32::BITS != 0
    }

    /// Whether the task is running. A pinned one always counts as running.
    pub(in crate::scheduler) fn is_in_turn(&self) -> bool {
        self.turn.load(Acquire) as u32 != 0
    }

    /// The nanoseconds of the turns that have ended.
    pub(in crate::scheduler) fn total(&self) -> u64 {
        self.total.load(Acquire)
    }

    /// Reads the task's CPU clock, from any thread. Its later turns are timed.
    pub(crate) fn read(&self) -> Duration {
        self.is_watched.store(true, Relaxed);
        let time = self.total() + self.used_in_this_turn();
        Duration::from_nanos(self.reported.fetch_max(time, Relaxed).max(time))
    }

    fn used_in_this_turn(&self) -> u64 {
        let turn = self.turn.load(Acquire);
        let thread = turn as u32;
        if thread == 0 {
            return 0;
        }
        let most = most_charged(Moment(self.began.load(Relaxed)), tick::rough_now());
        let used = cpu_time_of(thread).saturating_sub(self.thread_time.load(Relaxed));
        fence(Acquire);
        if self.turn.load(Relaxed) == turn { used.min(most) } else { 0 }
    }

    /// Has the rest of the present turn timed. Only the task itself may call this, with preemption
    /// disabled.
    pub(super) fn time_this_turn(&self) {
        if self.began.load(Relaxed) != TIMED.0 {
            let began = self.stop();
            let reading = self.charge(Moment::now().0.saturating_sub(began.0));
            self.burst.set(0);
            self.start(TIMED, reading);
        }
    }
}
