//! How a new timer reaches the carrier that is blocked in the reactor.
//!
//! That carrier, the *poller*, blocks until the earliest timer that it knows of. Whoever sets an
//! earlier one must interrupt it. The poller stores here, fences, and reads the timers. A setter
//! stores its timer, fences, and reads here. So at least one of them sees the other.

use crate::sys::moment::Moment;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

const NO_POLLER: u64 = 0;
const INTERRUPTED: u64 = 1;

/// The moment at which the poller will look at the timers again, or one of the two values above.
#[derive(Default)]
pub(crate) struct PollerDeadline(AtomicU64);

impl PollerDeadline {
    /// The poller calls this before it blocks. It returns the moment to return at, which is what
    /// `earliest` gives.
    pub(crate) fn begin_wait(&self, earliest: impl FnOnce() -> Moment) -> Moment {
        self.0.store(u64::MAX, Relaxed);
        fence(SeqCst);
        let until = earliest();
        // This fails only if a setter has interrupted already, and then the wait returns at once.
        let _ = self.0.compare_exchange(u64::MAX, until.0.max(INTERRUPTED), SeqCst, SeqCst);
        until
    }

    pub(crate) fn end_wait(&self) {
        self.0.store(NO_POLLER, SeqCst);
    }

    /// Whether a carrier is blocked in the reactor.
    pub(crate) fn has_poller(&self) -> bool {
        self.0.load(SeqCst) != NO_POLLER
    }

    /// A setter calls this once its timer is in place. It returns `None` if there is no poller, and
    /// otherwise whether the setter must interrupt it.
    pub(crate) fn note_timer(&self, due: Moment) -> Option<bool> {
        fence(SeqCst);
        match self.0.load(Relaxed) {
            NO_POLLER => None,
            until if until <= due.0 => Some(false),
            // One interruption serves all the setters that come before the poller looks again.
            until => Some(
                self.0.compare_exchange(until, INTERRUPTED, SeqCst, SeqCst) != Err(INTERRUPTED),
            ),
        }
    }
}
