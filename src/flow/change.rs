//! Waiting for the next change of something that a lock guards.

use crate::Cancelled;
use crate::scheduler::{Deadline, Parker, Reason, WaitQueue, Waiter};
use crate::task::suspend_until;
use parking_lot::MutexGuard;
use std::pin::pin;

/// Joins `queue`, unlocks `state`, and suspends until the queue is woken, like a condition
/// variable's wait. The caller must look at the state again afterwards.
pub(super) fn await_change<T>(
    queue: &WaitQueue,
    state: MutexGuard<'_, T>,
) -> Result<(), Cancelled> {
    let parker = Parker::suspending(Reason::Channel);
    let mut waiter = pin!(Waiter::new(queue, (), ()));
    waiter.as_mut().enqueue(parker.waker());
    drop(state);
    suspend_until(&parker, Deadline::NEVER, || !waiter.is_queued())?;
    Ok(())
}
