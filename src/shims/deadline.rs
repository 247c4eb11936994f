//! libc's ways to state a time limit, and polling for what nothing announces.

use crate::scheduler::{Parker, Reason, Timeout, offload_at_once};
use crate::sys::moment::Moment;
use crate::sys::{Errno, clock};
use libc::{clockid_t, timespec};
use std::time::Duration;

const SHORTEST_PAUSE: Duration = Duration::from_micros(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub(super) enum Deadline {
    /// The end of a length of time.
    Moment(Moment),
    /// A time on one of the program's clocks, which may be set back or forward, or be faked.
    Clock(clockid_t, Duration),
}

impl Deadline {
    pub(super) const NEVER: Self = Self::Moment(Moment::NEVER);

    pub(super) fn after(time: Duration) -> Self {
        Self::Moment(Moment::after(time))
    }

    pub(super) fn at(clock: clockid_t, time: Duration) -> Self {
        Self::Clock(clock, time)
    }

    /// The limit of a timed pthread call. A time before the epoch has simply passed.
    ///
    /// # Safety
    /// `time` must be null, for no limit, or readable.
    pub(super) unsafe fn of_timed_call(
        clock: clockid_t,
        time: *const timespec,
    ) -> Result<Self, Errno> {
        // SAFETY: the caller's promise.
        let Some(&(mut time)) = (unsafe { time.as_ref() }) else { return Ok(Self::NEVER) };
        time.tv_sec = time.tv_sec.max(0);
        let time = clock::duration(&time).filter(|_| is_for_timed_calls(clock));
        time.map(|time| Self::at(clock, time)).ok_or(Errno::INVAL)
    }

    pub(super) fn remaining(self) -> Option<Duration> {
        match self {
            Self::Moment(Moment::NEVER) => None,
            Self::Moment(moment) => Some(moment.since(Moment::now())),
            Self::Clock(clock, time) => {
                Some(time.saturating_sub(clock::read(clock).unwrap_or(time)))
            }
        }
    }

    pub(super) fn has_passed(self) -> bool {
        self.remaining().is_some_and(|remaining| remaining.is_zero())
    }

    /// When to look at the clock again, and at the latest after `pause`.
    pub(super) fn timeout(self, pause: Option<Duration>) -> Timeout {
        let soonest = self.remaining().into_iter().chain(pause).min();
        Timeout::At(soonest.map_or(Moment::NEVER, Moment::after))
    }
}

pub(super) fn is_for_timed_calls(clock: clockid_t) -> bool {
    matches!(clock, libc::CLOCK_REALTIME | libc::CLOCK_MONOTONIC)
}

/// Pauses between looks, of an eighth of the time waited so far. So a wait ends at most that much
/// late, and long waits cost little.
#[derive(Default)]
pub(super) struct Backoff {
    since: Option<Moment>,
}

impl Backoff {
    pub(super) fn next_pause(&mut self) -> Duration {
        let now = Moment::now();
        (now.since(*self.since.get_or_insert(now)) / 8).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }
}

/// Parks between calls of `look` until it gives something.
pub(super) fn poll_for<R>(reason: Reason, mut look: impl FnMut() -> Option<R>) -> R {
    let mut backoff = Backoff::default();
    loop {
        match look() {
            Some(found) => return found,
            None => {
                Parker::blocking(reason).sleep(Timeout::At(Moment::after(backoff.next_pause())))
            }
        }
    }
}

/// Waits for something that the kernel tells only to a blocked thread.
///
/// `look` does not wait. `block` does, on a thread of its own, and gives nothing if it is time to look
/// again. Beyond a few such threads, a wait first polls for a while, which spares short ones a thread.
///
/// # Safety
/// As for [`offload`](crate::scheduler::offload), of `block`.
pub(super) unsafe fn await_on_thread<R>(
    reason: Reason,
    mut look: impl FnMut() -> Option<R>,
    block: impl Fn() -> Option<R>,
) -> R {
    const THREADS_AT_FIRST: usize = 2;
    const MOST_THREADS: usize = 2048;
    let long = Moment::after(Duration::from_millis(150));
    poll_for(reason, || {
        look().or_else(|| {
            let most = if long.has_passed() { MOST_THREADS } else { THREADS_AT_FIRST };
            // SAFETY: the caller's promise.
            unsafe { offload_at_once(reason, most, &block) }?.or_else(&mut look)
        })
    })
}
