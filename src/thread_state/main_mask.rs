//! The runtime's threads follow the main thread's signal mask. A program can then block a signal in
//! `main` and wait for it, and none of our threads takes the signal first.

use super::kernel::SignalMask;
use crate::sys::host::host_local;
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

/// Set when the runtime starts.
pub(super) static HAS_FOLLOWERS: AtomicBool = AtomicBool::new(false);
static MASK: AtomicU64 = AtomicU64::new(0);
/// What every thread has blocked, or has been asked to.
static BLOCKED_BY_ALL: AtomicU64 = AtomicU64::new(0);
/// In the high half, how often [`MASK`] has been set. In the low, how many threads have taken it up
/// since.
static FOLLOWERS: AtomicU64 = AtomicU64::new(0);

thread_local!(static IS_MAIN: Cell<bool> = const { Cell::new(false) });

#[used]
#[unsafe(link_section = ".init_array")]
static ON_MAIN: extern "C" fn() = {
    extern "C" fn on_main() {
        IS_MAIN.set(true);
        note_main_mask();
    }
    on_main
};

#[inline]
pub(crate) fn is_main() -> bool {
    IS_MAIN.get()
}

/// By the main thread, when it has changed its mask. True if our threads should take it up at once.
pub(crate) fn note_main_mask() -> bool {
    let SignalMask(mask) = SignalMask::current();
    // Libraries block everything for a moment, to start a thread or a process.
    let blocks_all = mask.count_ones() > 48;
    if blocks_all && HAS_FOLLOWERS.load(Ordering::Relaxed) {
        return false;
    }
    // Others block one signal around each of their calls, which must stay cheap.
    const MOST_SPREADS: usize = 64;
    static SPREADS: AtomicUsize = AtomicUsize::new(0);
    publish(mask);
    SPREADS.load(Ordering::Relaxed) < MOST_SPREADS
        && settle(mask)
        && SPREADS.fetch_add(1, Ordering::Relaxed) < MOST_SPREADS
}

/// Like [`note_main_mask`], when the mask is plainly meant to last.
pub(crate) fn settle_main_mask() -> bool {
    let SignalMask(mask) = SignalMask::current();
    publish(mask);
    settle(mask)
}

fn publish(mask: u64) {
    MASK.store(mask, Ordering::SeqCst);
    let version = FOLLOWERS.load(Ordering::SeqCst) >> 32;
    FOLLOWERS.store((version + 1) << 32, Ordering::SeqCst);
}

fn settle(mask: u64) -> bool {
    mask & !BLOCKED_BY_ALL.fetch_or(mask, Ordering::SeqCst) != 0
}

/// The mask that the pool's threads have, or are about to.
pub(crate) fn signal_mask() -> SignalMask {
    SignalMask(MASK.load(Ordering::Acquire))
}

host_local! {
    /// The version of the mask that this thread has taken up, and that mask.
    static APPLIED: Option<(u64, SignalMask)> = None;
}

/// The mask that this OS thread has between turns, if it follows the main thread's.
pub(super) fn hosts_mask() -> Option<SignalMask> {
    APPLIED.get().map(|(_, mask)| mask)
}

/// Runs `f` with the main thread's mask, on a thread that otherwise has a mask of its own.
pub(crate) fn following<R>(f: impl FnOnce() -> R) -> R {
    let own = SignalMask::current();
    APPLIED.replace(None);
    refresh_signal_mask();
    let result = f();
    own.apply(libc::SIG_SETMASK);
    result
}

/// By a pool thread, while it runs no task.
#[inline]
pub(crate) fn refresh_signal_mask() {
    let version = FOLLOWERS.load(Ordering::Acquire) >> 32;
    if APPLIED.get().is_none_or(|(applied, _)| applied != version) {
        let mask = MASK.load(Ordering::Acquire);
        APPLIED.replace(Some((version, SignalMask(mask))));
        BLOCKED_BY_ALL.fetch_and(mask, Ordering::SeqCst);
        SignalMask(mask).apply(libc::SIG_SETMASK);
        let _ = FOLLOWERS.fetch_update(Ordering::Release, Ordering::Relaxed, |word| {
            (word >> 32 == version).then_some(word + 1)
        });
    }
}

/// How many threads have taken up the latest mask.
pub(crate) fn followers() -> usize {
    FOLLOWERS.load(Ordering::Acquire) as u32 as usize
}
