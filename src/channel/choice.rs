//! Waiting for the first of several sends and receives.

use super::line::Ticket;
use super::state::Channel;
use super::waiter::Claim;
use super::{TryRecvError, TrySendError};
use crate::Cancelled;
use crate::scheduler::{Parker, Reason, Timeout};
use crate::sys::moment::Moment;
use crate::task::{note_seen_cancellation, suspend_quietly};
use std::time::Duration;

pub(super) trait Operation {
    /// Carries it out if that needs no wait. True if it has an outcome now.
    fn attempt(&mut self) -> bool;

    /// Joins the channel's waiters, unless an attempt might now succeed.
    fn register(&mut self, claim: &Claim) -> Option<Ticket>;

    /// Leaves them, once the claim is taken. True if it has an outcome now.
    fn withdraw(&mut self, ticket: Ticket) -> bool;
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
        let timeout = match (limit, deadline) {
            (None, _) => Timeout::NEVER,
            (Some(Duration::ZERO), _) => return Ok(None),
            (Some(_), Some(deadline)) => Timeout::After(Moment::since(deadline, Moment::now())),
            (Some(limit), None) => {
                deadline = Some(Moment::after(limit));
                Timeout::After(limit)
            }
        };
        let parker = Parker::suspending(Reason::Channel);
        let claim = Claim::new(parker.waker());
        let tickets: Vec<Ticket> =
            operations.iter_mut().map_while(|operation| operation.register(&claim)).collect();
        let must_wait = tickets.len() == operations.len();
        let waited = if must_wait {
            suspend_quietly(&parker, timeout, || claim.is_taken())
        } else {
            Ok(true)
        };
        claim.withdraw();
        let mut chosen = None;
        for (index, ticket) in tickets.into_iter().enumerate() {
            if operations[index].withdraw(ticket) {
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
    /// Holds the item unless it has been sent.
    pub(super) slot: &'a mut Option<T>,
}

impl<T> Operation for Sending<'_, T> {
    fn attempt(&mut self) -> bool {
        let error = self.channel.try_send(self.slot.take().expect("the item is here")).err();
        let is_full = matches!(error, Some(TrySendError::Full(_)));
        *self.slot = error.map(TrySendError::into_inner);
        !is_full
    }

    fn register(&mut self, claim: &Claim) -> Option<Ticket> {
        self.channel.offer(claim, self.slot)
    }

    fn withdraw(&mut self, ticket: Ticket) -> bool {
        *self.slot = self.channel.withdraw_offer(ticket);
        self.slot.is_none()
    }
}

pub(super) struct Receiving<'a, T> {
    pub(super) channel: &'a Channel<T>,
    /// Once it has an outcome: the item, unless the channel was closed.
    pub(super) item: Option<T>,
}

impl<T> Operation for Receiving<'_, T> {
    fn attempt(&mut self) -> bool {
        let outcome = self.channel.try_recv();
        let is_empty = matches!(outcome, Err(TryRecvError::Empty));
        self.item = outcome.ok();
        !is_empty
    }

    fn register(&mut self, claim: &Claim) -> Option<Ticket> {
        self.channel.request(claim)
    }

    fn withdraw(&mut self, ticket: Ticket) -> bool {
        self.item = self.channel.withdraw_request(ticket);
        self.item.is_some()
    }
}
