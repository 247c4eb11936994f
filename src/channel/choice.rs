//! Waiting for the first of several sends and receives.

use super::exchange::Claim;
use super::state::{Channel, SelectWaiter};
use super::{TryRecvError, TrySendError};
use crate::Cancelled;
use crate::scheduler::{Deadline, Parker, Reason, Waker};
use crate::task::{note_seen_cancellation, suspend_quietly};
use std::time::Duration;

/// One send or receive of a select.
pub(super) trait Operation {
    /// Carries it out if that needs no wait. True if it has an outcome now.
    fn attempt(&mut self) -> bool;

    /// Joins the channel's wait queue. False if it has not, because an attempt might now succeed.
    fn enqueue(&mut self, claim: &Claim, waker: Waker) -> bool;

    /// Leaves the queue, if it has joined it. True if its item has moved meanwhile.
    fn leave(&mut self) -> bool;
}

/// Gives the index of the operation that has an outcome, or `None` if the time ran out.
pub(super) fn choose(
    operations: &mut [&mut dyn Operation],
    limit: Option<Duration>,
) -> Result<Option<usize>, Cancelled> {
    let mut deadline = None;
    loop {
        if let Some(index) = operations.iter_mut().position(|operation| operation.attempt()) {
            return Ok(Some(index));
        }
        let deadline = match limit {
            None => Deadline::NEVER,
            Some(Duration::ZERO) => return Ok(None),
            Some(limit) => *deadline.get_or_insert_with(|| Deadline::after_on_task_clock(limit)),
        };
        let parker = Parker::suspending(Reason::Channel);
        let claim = Claim::default();
        let must_wait =
            operations.iter_mut().all(|operation| operation.enqueue(&claim, parker.waker()));
        let waited = if must_wait {
            suspend_quietly(&parker, deadline, || claim.is_taken())
        } else {
            Ok(true)
        };
        // From here on no channel can move an item. One may have done so just before.
        claim.take();
        let mut chosen = None;
        for (index, operation) in operations.iter_mut().enumerate() {
            if operation.leave() {
                chosen = Some(index);
            }
        }
        if chosen.is_some() || !waited.inspect_err(|_| note_seen_cancellation())? {
            return Ok(chosen);
        }
    }
}

pub(super) struct Sending<'a, T> {
    pub(super) channel: &'a Channel<T>,
    /// Holds the item, unless it has been sent or is in the waiter.
    pub(super) item: &'a mut Option<T>,
    pub(super) waiter: Option<SelectWaiter<'a, T>>,
}

impl<T> Operation for Sending<'_, T> {
    fn attempt(&mut self) -> bool {
        let error = self.channel.try_send(self.item.take().expect("the item is here")).err();
        let is_full = matches!(error, Some(TrySendError::Full(_)));
        *self.item = error.map(TrySendError::into_inner);
        !is_full
    }

    fn enqueue(&mut self, claim: &Claim, waker: Waker) -> bool {
        self.waiter = self.channel.enqueue_sender(claim, waker, self.item);
        self.waiter.is_some()
    }

    fn leave(&mut self) -> bool {
        let Some(mut waiter) = self.waiter.take() else { return false };
        *self.item = waiter.as_mut().value().item.take();
        self.item.is_none()
    }
}

pub(super) struct Receiving<'a, T> {
    pub(super) channel: &'a Channel<T>,
    /// Once it has an outcome: the item, unless the channel was closed.
    pub(super) item: Option<T>,
    pub(super) waiter: Option<SelectWaiter<'a, T>>,
}

impl<T> Operation for Receiving<'_, T> {
    fn attempt(&mut self) -> bool {
        let outcome = self.channel.try_recv();
        let is_empty = matches!(outcome, Err(TryRecvError::Empty));
        self.item = outcome.ok();
        !is_empty
    }

    fn enqueue(&mut self, claim: &Claim, waker: Waker) -> bool {
        self.waiter = self.channel.enqueue_receiver(claim, waker);
        self.waiter.is_some()
    }

    fn leave(&mut self) -> bool {
        self.item = self.waiter.take().and_then(|mut waiter| waiter.as_mut().value().item.take());
        self.item.is_some()
    }
}
