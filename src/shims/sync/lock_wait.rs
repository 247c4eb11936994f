//! Waiting for one of glibc's locks.
//!
//! glibc keeps the lock's state, so fibres and OS threads can share a lock freely. A fibre only
//! ever *tries* to take it, and between tries it waits in the wait table. The shim that releases
//! the lock wakes a fibre there.

use super::lock_wait::wait_table::{ANY, Target};
use crate::arch;
use crate::scheduler::wait_table::{self};
use crate::scheduler::{Deadline, Reason};
use crate::shims::{interrupt, polling::Backoff, result::conclude};
use crate::sys::{Errno, loader};
use libc::c_int;

/// Calls `attempt` until it gives something other than `EBUSY`, and waits on `address` in between.
/// It returns `ETIMEDOUT` at the deadline, and a semaphore's wait may also be [ended
/// early](interrupt).
///
/// While `may_be_released_unseen` returns true, the lock can be released without passing through a
/// shim, so no wake may come. The wait then also polls.
pub(super) fn acquire(
    address: usize,
    reason: Reason,
    deadline: Deadline,
    may_be_released_unseen: impl Fn() -> bool,
    mut attempt: impl FnMut() -> c_int,
) -> c_int {
    let may_be_released_unseen = || may_be_released_unseen() || loader::has_deep_binding();
    let (mut backoff, mut target) = (Backoff::default(), Target::new(address));
    let mut status = attempt();
    while status == libc::EBUSY {
        let polls = may_be_released_unseen();
        let must_wait = || {
            status = attempt();
            status == libc::EBUSY && (polls || !may_be_released_unseen())
        };
        let pause = polls.then(|| backoff.next_pause());
        let waited = if deadline.has_passed() {
            Err(Errno::TIMEDOUT)
        } else {
            interrupt::wait_on_address(target, reason, deadline, pause, must_wait)
        };
        if let Err(errno) = waited {
            // We may have taken a wake that another waiter needs, to get the lock or to start
            // polling.
            released(address, 1);
            return if reason == Reason::Lock { conclude(errno).0 } else { errno.0 };
        }
        target.earlier_waits = target.earlier_waits.wrapping_add(1);
        if status == libc::EBUSY {
            status = attempt();
        }
    }
    status
}

/// Wakes up to `most` fibres, right after the atomic operation that has released the lock.
pub(super) fn released(address: usize, most: usize) {
    arch::fence_after_atomic();
    wait_table::wake(address, ANY, most);
}
