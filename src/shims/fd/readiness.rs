//! Cached readiness: what is remembered about a busy socket, so that a request costs only its read
//! and its write. Without the cache, a read that waits also makes an attempt that fails, asks for
//! the socket's mode and time limit, and registers with epoll.
//!
//! While the cache is usable, a read assumes four things. The socket blocks, its `SO_RCVTIMEO` is
//! long or unset, epoll still watches it, and it is empty because the last read did not fill its
//! buffer. So the read waits for an event without asking the kernel anything.
//!
//! Any of those can change without our seeing it. The only harm is that the wait lasts too long,
//! and a short delay looks the same as a thread that has lost its CPU. So the monitor
//! [rechecks](super::recheck) each such wait that lasts for two of its sweeps: it wakes the call,
//! which then asks the kernel.
//!
//! A score decides whether the cache is usable:
//!
//! | event | the score |
//! |---|---|
//! | a wait that did not use the cache ends with data | rises by one, up to `USABLE` |
//! | the socket is not a blocking stream, or its time limit is short | falls to `WRONG` |
//! | a shim sees a change to the socket | falls to zero |
//! | a recheck finds no data, so the socket is not busy | falls to `SLOW` |
//! | a recheck finds data that no event has announced | falls to `WRONG` |
//!
//! Every field except `wait_age` is only a hint. A race on one can do no more than make a wait last
//! until its recheck. `tests/models` compiles this file as it is.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI16, AtomicU8};

const USABLE: i16 = 2;
const SLOW: i16 = -4;
const WRONG: i16 = -1000;

/// The age of a wait that relies on the cache. The first sweep that finds it makes it `OLD`.
const NO_WAIT: u8 = 0;
const FRESH: u8 = 1;
const OLD: u8 = 2;

/// What a sweep has found.
#[derive(PartialEq, Eq)]
pub(crate) enum Sweep {
    NoWait,
    NotYet,
    WakeNow,
}

#[derive(Default)]
pub(crate) struct CachedReadiness {
    score: AtomicI16,
    /// Whether a read may stop short although there is more, as it does on a Unix socket after a
    /// passed descriptor.
    stops_short: AtomicBool,
    /// Whether the last read was short.
    was_short: AtomicBool,
    /// Whether an event has come since the last read began.
    has_new_event: AtomicBool,
    wait_age: AtomicU8,
}

impl CachedReadiness {
    pub(crate) fn is_usable(&self) -> bool {
        self.score.load(Relaxed) == USABLE
    }

    /// Counts a wait that did not use the cache, and has ended with data. Before the cache becomes
    /// usable, `is_suitable` checks the socket's type, mode and time limit.
    pub(crate) fn note_wait(&self, is_suitable: impl FnOnce() -> bool) {
        let score = USABLE.min(self.score.load(Relaxed) + 1);
        self.score.store(if score < USABLE || is_suitable() { score } else { WRONG }, Relaxed);
    }

    pub(crate) fn set_stops_short(&self, stops_short: bool) {
        self.stops_short.store(stops_short, Relaxed);
    }

    pub(crate) fn invalidate(&self) {
        if self.score.load(Relaxed) > 0 {
            self.clear();
        }
    }

    /// Resets the score, because the descriptor is being closed and its number may name another
    /// file next.
    pub(crate) fn clear(&self) {
        self.score.store(0, Relaxed);
    }

    /// For a socket whose waits are too long to gain by it.
    pub(crate) fn note_slow(&self) {
        self.score.store(SLOW, Relaxed);
    }

    pub(crate) fn note_wrong(&self) {
        self.score.store(WRONG, Relaxed);
    }

    pub(crate) fn has_new_event(&self) -> bool {
        self.has_new_event.load(Relaxed)
    }

    pub(crate) fn seems_drained(&self) -> bool {
        self.was_short.load(Relaxed) && !self.stops_short.load(Relaxed) && !self.has_new_event()
    }

    /// Makes a read that does not wait, into a buffer with that much `room`.
    pub(crate) fn reading<E>(
        &self,
        room: usize,
        read: impl FnOnce() -> Result<usize, E>,
    ) -> Result<usize, E> {
        self.has_new_event.store(false, Relaxed);
        let result = read();
        self.was_short.store(result.as_ref().is_ok_and(|count| (1..room).contains(count)), Relaxed);
        result
    }

    /// Records that epoll has reported the socket, which ends any wait on the cache. The caller
    /// holds the lock in the descriptor's record.
    pub(super) fn note_event(&self) {
        self.has_new_event.store(true, Relaxed);
        self.wait_age.store(NO_WAIT, Relaxed);
    }

    /// Records that a wait on the cache begins. The caller holds the lock in the descriptor's
    /// record, and must request a recheck next.
    pub(super) fn begin_wait(&self) {
        self.wait_age.store(FRESH, SeqCst);
    }

    /// The monitor calls this to age the wait that relies on the cache, if there is one. If the
    /// carriers are idle, `all_are_due` ends the wait whatever its age.
    pub(super) fn sweep(&self, all_are_due: bool) -> Sweep {
        let is_due = |age| age == OLD || all_are_due;
        let older = |age| (age != NO_WAIT).then_some(if is_due(age) { NO_WAIT } else { OLD });
        match self.wait_age.fetch_update(SeqCst, SeqCst, older) {
            Err(_) => Sweep::NoWait,
            Ok(age) if is_due(age) => Sweep::WakeNow,
            Ok(_) => Sweep::NotYet,
        }
    }
}
