//! The main thread's signal mask, which matters to the runtime in two ways.
//!
//! A task that has set no mask of its own *follows* it. A program can then block a signal in `main`
//! and wait for it, and none of its tasks takes the signal first.
//!
//! And the kernel gives a signal for the process to `main` if it can. So only a signal that `main`
//! has ever blocked can be *contested*: meant for some other thread, or for none yet. An idle
//! carrier blocks those, since their default action could end the process.

use super::info::{DEFERRABLE, FAULTS};
use crate::thread_state::kernel::SignalMask;
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};

static MASK: AtomicU64 = AtomicU64::new(0);
static FOLLOWED: AtomicU64 = AtomicU64::new(0);
static CONTESTED: AtomicU64 = AtomicU64::new(0);
/// In the high half, how many signals are contested. In the low half, how many idle threads have
/// blocked just those.
static FOLLOWERS: AtomicU64 = AtomicU64::new(0);

thread_local!(static IS_MAIN: Cell<bool> = const { Cell::new(false) });

#[used]
#[unsafe(link_section = ".init_array")]
static ON_MAIN: extern "C" fn() = {
    extern "C" fn on_main() {
        IS_MAIN.set(true);
        note_change(false);
    }
    on_main
};

#[inline]
pub(crate) fn is_main() -> bool {
    IS_MAIN.get()
}

/// The main thread calls this when it has changed its mask. It returns true if more signals are
/// contested now.
pub(crate) fn note_change(has_followers: bool) -> bool {
    let mask = SignalMask::current();
    MASK.store(mask.0, Ordering::Relaxed);
    // Libraries block everything for a moment, to start a thread or a process. A task that took
    // that mask could pass it on to a child.
    if mask.0.count_ones() <= 48 || !has_followers {
        settle();
    }
    contest(mask)
}

/// Has tasks follow the present mask, which is plainly meant to last.
pub(crate) fn settle() {
    FOLLOWED.store(mask().without(FAULTS).0, Ordering::Relaxed);
}

/// Like [`note_change`], when the main thread is about to exit.
pub(crate) fn note_exit() -> bool {
    MASK.store(u64::MAX, Ordering::Relaxed);
    contest(DEFERRABLE)
}

fn contest(mask: SignalMask) -> bool {
    let (before, now) = (contested(), SignalMask(mask.0 & DEFERRABLE.0) | contested());
    if now != before {
        FOLLOWERS.store(u64::from(now.0.count_ones()) << 32, Ordering::SeqCst);
        CONTESTED.store(now.0, Ordering::SeqCst);
    }
    now != before
}

pub(crate) fn mask() -> SignalMask {
    SignalMask(MASK.load(Ordering::Relaxed))
}

#[inline]
pub(super) fn followed() -> SignalMask {
    SignalMask(FOLLOWED.load(Ordering::Relaxed))
}

/// Gives the mask that tasks follow to the calling thread, which has been started for one task.
pub(crate) fn give_to_caller() {
    followed().apply(libc::SIG_SETMASK);
}

#[inline]
pub(crate) fn contested() -> SignalMask {
    SignalMask(CONTESTED.load(Ordering::SeqCst))
}

/// Counts a thread that has blocked these contested signals, unless there are more by now.
pub(super) fn count_follower(contested: SignalMask) {
    let count = |word: u64| (word >> 32 == u64::from(contested.0.count_ones())).then_some(word + 1);
    let _ = FOLLOWERS.fetch_update(Ordering::SeqCst, Ordering::SeqCst, count);
}

/// How many threads have blocked every contested signal.
pub(crate) fn followers() -> usize {
    FOLLOWERS.load(Ordering::SeqCst) as u32 as usize
}
