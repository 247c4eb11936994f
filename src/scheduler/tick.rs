//! The monitor as the rest of the scheduler sees it: a tick that keeps a cheap clock, and the ways to
//! start that tick again when it has stopped.
//!
//! ```text
//!  Ticking <--> Dozing (nothing runs, but idle stacks age) <--> Dormant (no timeout at all)
//! ```
//!
//! The monitor stores its mode, fences, and looks for work. Whoever makes work does so first, and
//! then reads the mode. So one of the two sees the other.

use crate::sys::moment::Moment;
use crate::sys::parker::ThreadParker;
use crossbeam_utils::CachePadded;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering, fence};
use std::time::Duration;

pub(super) const PERIOD: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub(super) enum Mode {
    Ticking,
    Dozing,
    Dormant,
}

static MODE: CachePadded<AtomicU8> = CachePadded::new(AtomicU8::new(Mode::Dozing as u8));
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

/// Makes the monitor look at everything now. Safe to call from a signal handler.
pub(super) fn poke() {
    MONITOR.unpark();
}

/// By whoever has made something that the monitor must watch.
#[inline]
pub(super) fn notice_activity() {
    if MODE.load(Ordering::SeqCst) != Mode::Ticking as u8 {
        poke();
    }
}

/// By whoever has just freed a stack.
#[inline]
pub(super) fn notice_idle_stack() {
    if MODE.load(Ordering::SeqCst) == Mode::Dormant as u8 {
        poke();
    }
}

/// By the monitor: moves the clock on, and gives the time.
pub(super) fn advance() -> Moment {
    let now = Moment::now();
    COARSE_NOW.store(now.0, Ordering::Relaxed);
    set_mode(Mode::Ticking);
    now
}

/// By the monitor.
pub(super) fn set_mode(mode: Mode) {
    MODE.store(mode as u8, Ordering::SeqCst);
    fence(Ordering::SeqCst);
}

/// By the monitor: sleeps until it is poked, and at most until `deadline`.
pub(super) fn sleep(deadline: Moment) {
    MONITOR.park(deadline);
}
