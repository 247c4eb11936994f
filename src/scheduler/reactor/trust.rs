//! What is remembered of a busy socket, so that a request costs two system calls and not six.
//!
//! A call on a *trusted* socket *presumes*: that it blocks, with no short time limit, that epoll still watches it, and
//! that a short read has drained it. So the call waits for an event without asking the kernel anything.
//!
//! All of that can change unseen. But then the wait is only too long, and a short delay cannot be told from a thread
//! that has lost its CPU. So the monitor *verifies* each such wait that lasts: it wakes the call, which asks afresh.
//!
//! ```text
//!  distrusted --1,000 waits--> slow --4 waits--> unknown --2 waits--> trusted
//!       ^                       ^                   ^--a change is seen--'|
//!       |                       '--a wait is verified---------------------|
//!       '--a verified wait finds data that no event has announced---------'
//! ```
//!
//! Everything but `presumption` is only a hint, so a race can do no more than make a wait last until it is verified.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI16, AtomicU8};

const TRUSTED: i16 = 2;
const SLOW: i16 = -4;
const DISTRUSTED: i16 = -1000;

/// How many of the monitor's sweeps a presumption has met.
const NO_PRESUMPTION: u8 = 0;
const FRESH: u8 = 1;
const OLD: u8 = 2;

#[derive(Default)]
pub(crate) struct Trust {
    /// Counts the waits that have asked the kernel, and ended with data.
    credit: AtomicI16,
    /// Whether the last read was short.
    was_short: AtomicBool,
    /// Whether an event has come since it began.
    has_news: AtomicBool,
    presumption: AtomicU8,
}

impl Trust {
    #[inline]
    pub(crate) fn is_trusted(&self) -> bool {
        self.credit.load(Relaxed) == TRUSTED
    }

    /// After a wait that has ended with data. `is_suitable` is asked before the last step.
    pub(crate) fn earn(&self, is_suitable: impl FnOnce() -> bool) {
        let credit = TRUSTED.min(self.credit.load(Relaxed) + 1);
        self.credit
            .store(if credit < TRUSTED || is_suitable() { credit } else { DISTRUSTED }, Relaxed);
    }

    #[inline]
    pub(crate) fn forget(&self) {
        if self.credit.load(Relaxed) > 0 {
            self.reset();
        }
    }

    /// For a number that is about to name another file.
    pub(crate) fn reset(&self) {
        self.credit.store(0, Relaxed);
    }

    /// For a socket whose waits are too long to gain by it.
    pub(crate) fn note_slow(&self) {
        self.credit.store(SLOW, Relaxed);
    }

    pub(crate) fn distrust(&self) {
        self.credit.store(DISTRUSTED, Relaxed);
    }

    #[inline]
    pub(crate) fn has_news(&self) -> bool {
        self.has_news.load(Relaxed)
    }

    #[inline]
    pub(crate) fn seems_drained(&self) -> bool {
        self.was_short.load(Relaxed) && !self.has_news()
    }

    /// Makes a read that does not wait, into a buffer with that much `room`.
    #[inline]
    pub(crate) fn reading<E>(
        &self,
        room: usize,
        read: impl FnOnce() -> Result<usize, E>,
    ) -> Result<usize, E> {
        self.has_news.store(false, Relaxed);
        let result = read();
        self.was_short.store(result.as_ref().is_ok_and(|count| (1..room).contains(count)), Relaxed);
        result
    }

    /// Under the entry's lock.
    pub(super) fn note_event(&self) {
        self.has_news.store(true, Relaxed);
        self.presumption.store(NO_PRESUMPTION, Relaxed);
    }

    /// Under the entry's lock, as a call begins to wait. Whoever calls this must then see that there will be a sweep.
    pub(super) fn presume(&self) {
        self.presumption.store(FRESH, SeqCst);
    }

    /// By the monitor. `None` if no call presumes, and otherwise whether it must be woken now.
    pub(super) fn sweep(&self, all_are_due: bool) -> Option<bool> {
        let age = |age| {
            (age != NO_PRESUMPTION).then_some(if age == OLD || all_are_due {
                NO_PRESUMPTION
            } else {
                OLD
            })
        };
        self.presumption.fetch_update(SeqCst, SeqCst, age).ok().map(|age| age == OLD || all_are_due)
    }
}
