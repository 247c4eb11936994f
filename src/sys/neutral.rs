//! The runtime's threads are like the process's main thread, and not like whichever caller starts them.
//!
//! They take its affinity and priority as they were at the runtime's start. They follow its signal mask, so
//! that a program can block a signal there and then wait for it.

use super::attributes::{self, Affinity, CALLER, Policy, SignalMask};
use super::host::host_local;
use super::kernel;
use crate::arch;
use std::cell::Cell;
use std::ffi::c_int;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

struct Neutral {
    affinity: Option<Affinity>,
    policy: Option<Policy>,
    niceness: Option<c_int>,
    float_mode: u64,
}

static NEUTRAL: OnceLock<Neutral> = OnceLock::new();
static MASK: AtomicU64 = AtomicU64::new(0);
/// What every thread has blocked, or has been asked to.
static BLOCKED_BY_ALL: AtomicU64 = AtomicU64::new(0);
/// In the high half, how often [`MASK`] has been set. In the low, how many threads have taken it up since.
static FOLLOWERS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static IS_MAIN: Cell<bool> = const { Cell::new(false) };
    /// Zero unless the caller is sure to keep that mode.
    static FLOAT_MODE: Cell<u64> = const { Cell::new(0) };
}

host_local! {
    static IS_NEUTRAL: bool = false;
}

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

pub(crate) fn prepare() {
    let main = kernel::process_id();
    NEUTRAL.get_or_init(|| Neutral {
        affinity: Affinity::of(main).ok(),
        policy: Policy::of(main).ok(),
        niceness: attributes::niceness(main).ok(),
        float_mode: arch::float_mode(),
    });
}

/// By a new thread of the runtime's.
pub(super) fn become_neutral() {
    let Some(neutral) = NEUTRAL.get() else { return };
    if Affinity::of(CALLER).ok() != neutral.affinity {
        neutral.affinity.iter().for_each(Affinity::apply);
    }
    if !has_priority_of(neutral) {
        neutral.policy.into_iter().for_each(Policy::apply);
        neutral.niceness.into_iter().for_each(attributes::set_niceness);
    }
    arch::set_float_mode(neutral.float_mode);
    IS_NEUTRAL.replace(true);
}

/// By a thread of the runtime's, which goes back to this mode after each turn.
pub(super) fn keep_float_mode() {
    FLOAT_MODE.set(arch::float_mode());
}

/// The caller's floating-point mode, which is slow to read.
#[inline]
pub(crate) fn float_mode() -> u64 {
    Some(FLOAT_MODE.get()).filter(|&mode| mode != 0).unwrap_or_else(arch::float_mode)
}

fn has_priority_of(neutral: &Neutral) -> bool {
    attributes::niceness(CALLER).ok() == neutral.niceness
        && Policy::of(CALLER).ok() == neutral.policy
}

/// False for a caller whose priority differs, since its threads may not be allowed to raise theirs.
pub(crate) fn can_start_threads() -> bool {
    IS_NEUTRAL.get() || NEUTRAL.get().is_none_or(has_priority_of)
}

/// By the main thread, when it has changed its mask. True if our threads should take it up at once.
pub(crate) fn note_main_mask() -> bool {
    let SignalMask(mask) = SignalMask::current();
    // Libraries block everything for a moment, to start a thread or a process.
    let blocks_all = mask.count_ones() > 48;
    if blocks_all && NEUTRAL.get().is_some() {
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

/// By a pool thread, while it runs no task.
#[inline]
pub(crate) fn refresh_signal_mask() {
    host_local! {
        static APPLIED: Option<u64> = None;
    }
    let version = FOLLOWERS.load(Ordering::Acquire) >> 32;
    if APPLIED.replace(Some(version)) != Some(version) {
        let mask = MASK.load(Ordering::Acquire);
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
