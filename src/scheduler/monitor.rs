//! The monitor: a safety net for what no shim can catch, and the runtime's housekeeper.
//!
//! It gives the seat of a stuck carrier to another thread, attends to timers and descriptors that
//! no carrier has time for, starts the threads that a wake may not start, and frees idle stacks.
//!
//! ```text
//!  TICKING <--> DOZING (nothing runs, but idle stacks age) <--> DORMANT (no timeout at all)
//! ```

use super::pool::{self, Supply};
use super::seats::{self, Seat, tenure};
use super::{Header, Identity, carrier, offload, reactor, start, timers, wait_table};
use crate::fibre;
use crate::settings::StartError;
use crate::sys::clock::{self, Moment};
use crate::sys::futex::ThreadParker;
use crate::sys::{Lock, gate, kernel, lock};
use crossbeam_utils::CachePadded;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering, fence};
use std::time::Duration;

const TICK: Duration = Duration::from_millis(2);
/// The tick while carrier after carrier blocks, since the next will likely block too.
const HURRIED_TICK: Duration = Duration::from_micros(150);
const HURRIED_TICKS: u32 = 6;
const QUIET_TICKS_BEFORE_SLEEP: u32 = 5;
/// How long a stretch may compute, in CPU time, while others wait for its seat.
const TIME_SLICE: Duration = Duration::from_millis(4);
/// How long a stretch may last on the clock, where the kernel does not say what it is doing.
const BLIND_TIME_SLICE: Duration = Duration::from_millis(10);
/// How long a carrier may be blocked while it could be waiting for one of the runtime's own locks.
const LOCK_ALLOWANCE: Duration = Duration::from_millis(40);
const TRIM_PERIOD: Duration = Duration::from_secs(3);
/// How long tasks wait for a dispatcher's very first thread before they fail.
const PATIENCE: Duration = Duration::from_secs(2);

const TICKING: u8 = 0;
const DOZING: u8 = 1;
const DORMANT: u8 = 2;

static STATE: CachePadded<AtomicU8> = CachePadded::new(AtomicU8::new(TICKING));
static COARSE_NOW: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(0));
static PARKER: ThreadParker = ThreadParker::new();
static HANDOFFS: AtomicU64 = AtomicU64::new(0);

/// Told of a task, and of how long it held its carrier.
pub(crate) type StallHook = Arc<dyn Fn(&Identity, Duration) + Send + Sync>;
static STALL_HOOK: Lock<Option<StallHook>> = Lock::new(None);
static STALL_THRESHOLD_NANOS: AtomicU64 = AtomicU64::new(u64::MAX);

/// The time, to within a tick while any carrier is at work.
#[inline]
pub(crate) fn coarse_now() -> Moment {
    if STATE.load(Ordering::Relaxed) == TICKING {
        Moment(COARSE_NOW.load(Ordering::Relaxed))
    } else {
        Moment::now()
    }
}

/// Makes the monitor look at everything now. Safe to call from a signal handler.
pub(super) fn poke() {
    PARKER.unpark();
}

/// By a carrier that has stopped resting, or a task that has queued for an offload lane.
#[inline]
pub(super) fn notice_activity() {
    if STATE.load(Ordering::SeqCst) != TICKING {
        poke();
    }
}

/// By whoever has just freed a stack.
#[inline]
pub(super) fn notice_idle_stack() {
    if STATE.load(Ordering::SeqCst) == DORMANT {
        poke();
    }
}

pub(super) fn count_handoff() {
    HANDOFFS.fetch_add(1, Ordering::Relaxed);
}

/// How many seats have been taken from stuck carriers.
pub(crate) fn handoffs() -> u64 {
    HANDOFFS.load(Ordering::Relaxed)
}

pub(crate) fn set_stall_hook(threshold: Duration, hook: StallHook) {
    let previous = STALL_HOOK.lock().replace(hook);
    STALL_THRESHOLD_NANOS.store(Moment(0).plus(threshold).0.max(1), Ordering::Relaxed);
    drop(previous);
}

#[inline]
pub(super) fn report_if_long(task: &Header, began: Moment) {
    let threshold = STALL_THRESHOLD_NANOS.load(Ordering::Relaxed);
    if threshold != u64::MAX && coarse_now().0.saturating_sub(began.0) >= threshold {
        let hook = STALL_HOOK.lock().clone();
        super::contain_panic(|| {
            hook.into_iter().for_each(|hook| hook(&task.identity, Moment::now().since(began)))
        });
    }
}

/// What the monitor remembers of one seat.
#[derive(Default)]
struct Watch {
    stretch: u64,
    /// When the stretch was first seen to last, and its thread's CPU time then.
    suspect_since: Option<(Moment, Option<Duration>)>,
    was_blocked: bool,
    ever_wanted: bool,
}

struct Monitor {
    watches: Box<[Watch]>,
    quiet_ticks: u32,
    hurried_ticks: u32,
    has_had_carrier: bool,
    next_tick: Moment,
    next_trim: Moment,
    trimming: bool,
    no_carrier_since: Option<Moment>,
    no_worker_since: Option<Moment>,
}

pub(super) fn run() {
    let _closed = gate::close();
    let mut monitor = Monitor {
        watches: seats::get().all.iter().map(|_| Watch::default()).collect(),
        quiet_ticks: 0,
        hurried_ticks: 0,
        has_had_carrier: false,
        next_tick: Moment(0),
        next_trim: Moment::after(TRIM_PERIOD),
        trimming: false,
        no_carrier_since: None,
        no_worker_since: None,
    };
    loop {
        let now = Moment::now();
        COARSE_NOW.store(now.0, Ordering::Relaxed);
        STATE.store(TICKING, Ordering::SeqCst);
        wait_table::wake_deferred();
        if now >= monitor.next_tick {
            monitor.tick(now);
        }
        monitor.fill_seats(now);
        monitor.trim(now);
        if !monitor.trimming {
            monitor.sleep();
        }
    }
}

pub(super) fn prepare() {
    COARSE_NOW.store(Moment::now().0, Ordering::Relaxed);
}

fn carriers_are_active() -> bool {
    seats::get().idle.resting() < seats::get().all.len()
}

impl Monitor {
    fn tick(&mut self, now: Moment) {
        let active = carriers_are_active();
        let found_blocked = active && self.watch_carriers(now);
        self.hurried_ticks =
            if found_blocked { HURRIED_TICKS } else { self.hurried_ticks.saturating_sub(1) };
        let lanes_wait = offload::grow_stalled_lanes(now);
        let supply = pool::replenish();
        if has_lost_patience(&mut self.no_worker_since, supply == Supply::None, now) {
            pool::abandon_queued(&out_of_threads());
        }
        let quiet = !active && !lanes_wait && supply == Supply::Adequate;
        self.quiet_ticks = if quiet { self.quiet_ticks.saturating_add(1) } else { 0 };
        self.next_tick = now.plus(if self.hurried_ticks > 0 { HURRIED_TICK } else { TICK });
    }

    /// True if a carrier has just been found blocked, and many before it still are.
    fn watch_carriers(&mut self, now: Moment) -> bool {
        let seats = seats::get();
        let someone_rests = seats.idle.resting() > 0;
        if !timers::is_watched() && reactor::is_neglected(now, TICK) {
            if someone_rests {
                seats::call_carrier();
            }
            reactor::poll_now();
            timers::fire_due(0);
        }
        let others_wait = seats.any_queued() || seats.any_next();
        let mut found_blocked = false;
        for (seat, watch) in seats.all.iter().zip(&mut self.watches) {
            if !watch.still_in_same_stretch(seat) || !others_wait {
                continue;
            }
            if someone_rests {
                seats::call_carrier();
            } else if seat.overdue.load(Ordering::Relaxed) != watch.stretch
                && watch.is_stuck(seat, now)
            {
                seat.overdue.store(watch.stretch, Ordering::Release);
                if pool::lend((carrier::relieve, seat.index)) {
                    found_blocked |= watch.was_blocked && carrier::relieved() > 2 * seats.all.len();
                } else {
                    // No stretch has this number, which is odd like theirs. The next tick tries again.
                    seat.overdue.store(u64::MAX, Ordering::Release);
                }
            }
        }
        found_blocked
    }

    /// Finds each seat that has been called its first carrier.
    fn fill_seats(&mut self, now: Moment) {
        let (mut refused, mut call_again) = (false, false);
        for (seat, watch) in seats::get().all.iter().zip(&mut self.watches) {
            if seat.tenure.load(Ordering::Acquire) != tenure::WANTED {
                continue;
            }
            if !std::mem::replace(&mut watch.ever_wanted, true) {
                // The seat was called, and so counts as searching. While it does, no other is
                // called, so that must not last until a thread is found.
                seats::get().idle.end_search();
                call_again = true;
            }
            seat.tenure.store(tenure::TAKEN, Ordering::Release);
            if pool::lend_beyond_cap((carrier::carry, seat.index)) {
                self.has_had_carrier = true;
            } else {
                seat.tenure.store(tenure::WANTED, Ordering::Release);
                refused = true;
            }
        }
        if refused && call_again {
            seats::call_carrier();
        }
        if has_lost_patience(&mut self.no_carrier_since, refused && !self.has_had_carrier, now) {
            seats::get().abandon_queued(&out_of_threads());
        }
    }

    fn trim(&mut self, now: Moment) {
        let age = now >= self.next_trim;
        if age {
            self.next_trim = now.plus(TRIM_PERIOD);
        }
        self.trimming = (age || self.trimming) && fibre::trim_stacks(age);
    }

    fn sleep(&mut self) {
        if self.quiet_ticks < QUIET_TICKS_BEFORE_SLEEP {
            return PARKER.park(self.next_tick);
        }
        // Mirrors `notice_activity` and `notice_idle_stack`.
        STATE.store(DORMANT, Ordering::SeqCst);
        fence(Ordering::SeqCst);
        if !carriers_are_active() && !offload::grow_stalled_lanes(Moment::now()) {
            if fibre::has_idle_stacks() {
                STATE.store(DOZING, Ordering::SeqCst);
                PARKER.park(self.next_trim);
            } else {
                PARKER.park(Moment::NEVER);
                self.next_trim = Moment::after(TRIM_PERIOD);
            }
        }
        self.quiet_ticks = 0;
    }
}

impl Watch {
    fn still_in_same_stretch(&mut self, seat: &Seat) -> bool {
        let stretch = seat.stretch.load(Ordering::Acquire);
        let same = stretch == self.stretch && stretch & 1 == 1;
        if !same {
            (self.stretch, self.suspect_since, self.was_blocked) = (stretch, None, false);
        }
        same
    }

    /// Whether the carrier is blocked or has used up its slice. One that merely waits for a CPU is
    /// not stuck, and another thread would not help.
    fn is_stuck(&mut self, seat: &Seat, now: Moment) -> bool {
        let thread = seat.thread_id.load(Ordering::Relaxed);
        let cpu_time = clock::cpu_time_of(thread);
        let (since, cpu_time_then) = *self.suspect_since.get_or_insert((now, cpu_time));
        let (Some(runnable), Some(cpu_time), Some(cpu_time_then)) =
            (kernel::is_runnable(thread), cpu_time, cpu_time_then)
        else {
            return now.since(since) >= BLIND_TIME_SLICE;
        };
        // A relief would only queue behind the same lock of ours.
        let blocked = !runnable && (!lock::has_sleepers() || now.since(since) >= LOCK_ALLOWANCE);
        std::mem::replace(&mut self.was_blocked, blocked) && blocked
            || cpu_time.saturating_sub(cpu_time_then) >= TIME_SLICE
    }
}

/// Whether `lacking` has held for longer than [`PATIENCE`].
fn has_lost_patience(since: &mut Option<Moment>, lacking: bool, now: Moment) -> bool {
    *since = lacking.then(|| since.unwrap_or(now));
    since.is_some_and(|since| now.since(since) > PATIENCE)
}

fn out_of_threads() -> StartError {
    StartError::new(format!("no thread could be started to run it; {}", start::THREAD_LIMITS))
}
