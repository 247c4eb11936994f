//! The monitor as the rest of the scheduler sees it: a tick that keeps a cheap clock, and the ways
//! to restart that tick.
//!
//! The monitor stops ticking when nothing runs. It then stores its [`Mode`], fences, and looks for
//! work once more. A thread that creates work for the monitor publishes the work first, and then
//! reads the mode. So at least one of the two sees the other.

use crate::sys::{moment::Moment, parker::ThreadParker};
use crossbeam_utils::CachePadded;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering, fence};
use std::time::Duration;

pub(super) const PERIOD: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub(super) enum Mode {
    Ticking,
    /// Nothing runs, but the monitor still wakes every few seconds to free idle stacks.
    Trimming,
    /// The monitor sleeps with no time limit.
    Idle,
}

static MODE: CachePadded<AtomicU8> = CachePadded::new(AtomicU8::new(Mode::Trimming as u8));
static COARSE_NOW: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(0));
static MONITOR: ThreadParker = ThreadParker::new();

/// The time, to within a tick while any carrier is at work.
#[inline]
pub(super) fn coarse_now() -> Moment {
    if MODE.load(Ordering::Acquire) == Mode::Ticking as u8 {
        Moment(COARSE_NOW.load(Ordering::Relaxed))
    } else {
        Moment::now()
    }
}

/// Like [`coarse_now`], but it is also cheap while the monitor sleeps, and may then be a tick of the
/// kernel's behind.
#[inline]
pub(super) fn rough_now() -> Moment {
    if MODE.load(Ordering::Acquire) == Mode::Ticking as u8 {
        Moment(COARSE_NOW.load(Ordering::Relaxed))
    } else {
        Moment::at_last_kernel_tick()
    }
}

/// Makes the monitor look at everything now. Safe to call from a signal handler.
pub(super) fn wake_monitor() {
    MONITOR.unpark();
}

/// Restarts the tick if it has stopped. Call this after creating work that the monitor must watch,
/// such as a blocking job.
#[inline]
pub(crate) fn ensure_ticking() {
    if MODE.load(Ordering::SeqCst) != Mode::Ticking as u8 {
        wake_monitor();
    }
}

/// Makes sure that the monitor will free idle stacks. Call this after giving a stack back.
#[inline]
pub(super) fn ensure_trimming() {
    if MODE.load(Ordering::SeqCst) == Mode::Idle as u8 {
        wake_monitor();
    }
}

/// The monitor calls this to move the clock on. It returns the time.
pub(super) fn advance() -> Moment {
    let now = Moment::now();
    COARSE_NOW.store(now.0, Ordering::Relaxed);
    set_mode(Mode::Ticking);
    now
}

pub(super) fn set_mode(mode: Mode) {
    MODE.store(mode as u8, Ordering::SeqCst);
    fence(Ordering::SeqCst);
}

/// The monitor calls this to sleep until it is woken, or until `deadline`.
pub(super) fn sleep(deadline: Moment) {
    MONITOR.park(deadline);
}
