//! Waiting for one of glibc's locks.
//!
//! glibc keeps the lock's state, so fibres and OS threads share it freely. A fibre only ever *tries*
//! to take it, and waits in the wait table in between; each release is followed by a wake there.

use crate::arch;
use crate::scheduler::Reason;
use crate::scheduler::wait_table::{self, ANY};
use crate::shims::deadline::{Backoff, Deadline};
use crate::shims::interrupt::call_state;
use libc::c_int;

/// Spinning first spares most waits for a lock that is held briefly, an allocator's among them.
const SPINS: u32 = 40;

/// Calls `attempt` until it gives something other than `EBUSY`, or `ETIMEDOUT` at the deadline.
///
/// While `may_be_released_unseen`, the lock is also polled.
pub(super) fn acquire(
    key: usize,
    reason: Reason,
    deadline: Deadline,
    may_be_released_unseen: impl Fn() -> bool,
    mut attempt: impl FnMut() -> c_int,
) -> c_int {
    let mut status = libc::EBUSY;
    let mut is_busy = || {
        status = attempt();
        status == libc::EBUSY
    };
    let gives_up = || {
        matches!(reason, Reason::Semaphore)
            && call_state::is_interrupted(deadline.remaining().is_none())
    };
    let (mut backoff, mut waits) = (Backoff::default(), 0);
    let mut busy = (0..SPINS).all(|_| (std::hint::spin_loop(), is_busy()).1);
    while busy {
        if deadline.has_passed() {
            // We may have been the one that was woken to poll.
            released(key, 1);
            return libc::ETIMEDOUT;
        }
        if gives_up() {
            released(key, 1);
            return libc::EINTR;
        }
        let polls = may_be_released_unseen();
        let timeout = deadline.timeout(polls.then(|| backoff.next_pause()));
        let must_wait = || {
            busy = is_busy();
            busy && (polls || !may_be_released_unseen())
        };
        wait_table::wait_unless((key, ANY, waits), reason, timeout, must_wait, gives_up);
        (busy, waits) = (
            busy && (matches!(reason, Reason::Semaphore) && call_state::has_given_up()
                || is_busy()),
            waits.wrapping_add(1),
        );
    }
    status
}

/// Wakes up to `most` fibres, right after the atomic operation that has released the lock.
#[inline]
pub(super) fn released(key: usize, most: usize) {
    arch::fence_after_atomic();
    wait_table::wake(key, ANY, most);
}
