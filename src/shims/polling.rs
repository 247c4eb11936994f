//! Waiting for something that sends no event to epoll, by looking again and again.

use super::interrupt;
use crate::scheduler::{Deadline, Parker, Reason, current, try_offload};
use crate::sys::{Errno, moment::Moment};
use std::time::Duration;

const SHORTEST_PAUSE: Duration = Duration::from_micros(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Makes each pause an eighth of the time waited so far. So a wait ends at most that much late, and
/// a long wait costs little.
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

/// Calls `look` until it returns something, and parks between the calls.
pub(super) fn poll_for<R>(
    reason: Reason,
    mut look: impl FnMut() -> Option<Result<R, Errno>>,
) -> Result<R, Errno> {
    let mut backoff = Backoff::default();
    loop {
        if let Some(found) = look() {
            return found;
        }
        interrupt::wait(
            &Parker::blocking(reason),
            Deadline::NEVER,
            Some(backoff.next_pause()),
            || false,
        )?;
    }
}

/// Waits for something that the kernel reports only to a blocked thread, such as a file lock.
///
/// `look` must not block. `block` runs on a helper thread, and returns `None` if it is time to look
/// again. When a few helpers are blocked already, a new wait first polls for a while, so that short
/// waits need no thread.
///
/// # Safety
/// `block` must meet the conditions of [`offload`](crate::scheduler::offload).
pub(super) unsafe fn poll_or_block<R>(
    reason: Reason,
    mut look: impl FnMut() -> Option<Result<R, Errno>>,
    block: impl Fn() -> Option<Result<R, Errno>>,
) -> Result<R, Errno> {
    const THREADS_AT_FIRST: usize = 2;
    const MOST_THREADS: usize = 2048;
    if current::owner().is_some_and(|task| task.header().signals.is_pthread()) {
        // A signal or a cancellation could not stop a helper.
        return poll_for(reason, look);
    }
    let end_of_polling = Moment::after(Duration::from_millis(150));
    poll_for(reason, || {
        if let Some(found) = look() {
            return Some(found);
        }
        let most = if end_of_polling.has_passed() { MOST_THREADS } else { THREADS_AT_FIRST };
        // SAFETY: `block` may run on another thread, and neither suspends nor unwinds.
        unsafe { try_offload(reason, most, &block) }?.or_else(&mut look)
    })
}
