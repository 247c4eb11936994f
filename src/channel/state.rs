//! A channel's buffer and its waiters.
//!
//! A sender or a receiver decides to wait, and joins its queue, under the channel's lock. Items are
//! dropped and waiters are woken only after that lock is free, because both can run user code.

use super::exchange::{Claim, Exchange, Exchanges, has_partner, pop_partner};
use super::{RecvError, SendError, TryRecvError, TrySendError};
use crate::scheduler::{Deadline, Parker, Reason, WaitQueue, Waiter, Waker};
use crate::sys::{Lock, lock::LockGuard};
use crate::task::{note_moved_item, note_seen_cancellation, suspend_quietly};
use std::collections::VecDeque;
use std::pin::{Pin, pin};
use std::sync::atomic::AtomicUsize;

/// What a send does when the buffer is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Overflow {
    /// It waits for room.
    #[default]
    Suspend,
    /// It drops the oldest item in the buffer.
    DropOldest,
    /// It drops its own item.
    DropLatest,
}

pub(crate) struct Channel<T> {
    pub(crate) capacity: usize,
    overflow: Overflow,
    /// Set for a channel inside a flow. A timeout need not keep the items that pass through such a
    /// channel.
    pub(super) is_internal: bool,
    /// How many `Sender`s and `Receiver`s there are.
    pub(super) senders: AtomicUsize,
    pub(super) receivers: AtomicUsize,
    state: Lock<State<T>>,
    waiting_senders: Exchanges<T>,
    waiting_receivers: Exchanges<T>,
}

struct State<T> {
    buffer: VecDeque<T>,
    status: Status,
}

/// A channel only ever moves down this list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Status {
    Open,
    /// New sends are refused. The buffer and the waiting senders' items can still be received.
    Closed,
    /// Nothing can be received either.
    Cancelled,
}

/// How far a send or a receive has got without waiting.
enum Outcome<'channel, T, Done, Kept = ()> {
    Done(Done),
    /// The channel is still locked, so that the caller can join a queue before anything changes.
    MustWait(LockGuard<'channel, State<T>>, Kept),
}

/// A select's place in one of a channel's queues.
pub(super) type SelectWaiter<'channel, T> = Pin<Box<Waiter<'channel, (), Exchange<T>>>>;

impl<T> Channel<T> {
    pub(crate) const fn new(capacity: usize, overflow: Overflow) -> Self {
        Self {
            capacity,
            overflow,
            is_internal: false,
            senders: AtomicUsize::new(1),
            receivers: AtomicUsize::new(1),
            state: Lock::new(State { buffer: VecDeque::new(), status: Status::Open }),
            waiting_senders: WaitQueue::new(),
            waiting_receivers: WaitQueue::new(),
        }
    }

    /// Tells the timeouts around the caller that it has sent or received an item.
    #[inline]
    pub(super) fn note_move(&self) {
        if !self.is_internal {
            note_moved_item();
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.state.lock().buffer.len()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state.lock().status != Status::Open
    }

    pub(crate) fn try_send(&self, item: T) -> Result<(), TrySendError<T>> {
        match self.attempt_send(item) {
            Outcome::Done(sent) => sent.map_err(TrySendError::Closed),
            Outcome::MustWait(_, item) => Err(TrySendError::Full(item)),
        }
    }

    pub(crate) fn try_recv(&self) -> Result<T, TryRecvError> {
        match self.attempt_recv() {
            Outcome::Done(item) => item.ok_or(TryRecvError::Closed),
            Outcome::MustWait(..) => Err(TryRecvError::Empty),
        }
    }

    pub(crate) fn send(&self, item: T, reason: Reason) -> Result<(), SendError<T>> {
        let parker = Parker::suspending(reason);
        let (state, item) = match self.attempt_send(item) {
            Outcome::Done(sent) => return sent.map_err(SendError::Closed),
            Outcome::MustWait(state, item) => (state, item),
        };
        match wait(&parker, state, &self.waiting_senders, Some(item)) {
            None => Ok(()),
            Some(item) if self.state.lock().status == Status::Cancelled => {
                Err(SendError::Closed(item))
            }
            Some(item) => {
                note_seen_cancellation();
                Err(SendError::Cancelled(item))
            }
        }
    }

    pub(crate) fn recv(&self, reason: Reason) -> Result<T, RecvError> {
        let parker = Parker::suspending(reason);
        let state = match self.attempt_recv() {
            Outcome::Done(item) => return item.ok_or(RecvError::Closed),
            Outcome::MustWait(state, ()) => state,
        };
        if let Some(item) = wait(&parker, state, &self.waiting_receivers, None) {
            return Ok(item);
        }
        // The channel was closed, or the caller was cancelled. Since it left the queue, a sender
        // may have sent a last item and closed the channel. So being closed does not show that it
        // is empty.
        self.try_recv().map_err(|error| match error {
            TryRecvError::Closed => RecvError::Closed,
            TryRecvError::Empty => {
                note_seen_cancellation();
                RecvError::Cancelled
            }
        })
    }

    /// Gives the item to a waiting receiver or to the buffer. It returns the item back if the
    /// channel is closed or full.
    #[inline]
    fn attempt_send(&self, item: T) -> Outcome<'_, T, Result<(), T>, T> {
        let mut state = self.state.lock();
        if state.status != Status::Open {
            return Outcome::Done(Err(item));
        }
        let mut item = Some(item);
        let receiver = pop_partner(&self.waiting_receivers, |room| *room = item.take());
        let mut dropped = None;
        if let Some(item) = item {
            match self.overflow {
                _ if state.buffer.len() < self.capacity => state.buffer.push_back(item),
                Overflow::Suspend => return Outcome::MustWait(state, item),
                Overflow::DropLatest => dropped = Some(item),
                Overflow::DropOldest => {
                    dropped = state.buffer.pop_front();
                    state.buffer.push_back(item);
                }
            }
        }
        drop(state);
        drop(dropped);
        if let Some(receiver) = receiver {
            receiver.wake();
        }
        Outcome::Done(Ok(()))
    }

    /// Takes the oldest item. It is done with no item if the channel is closed and empty.
    #[inline]
    fn attempt_recv(&self) -> Outcome<'_, T, Option<T>> {
        let mut state = self.state.lock();
        let (mut sender, mut offered) = (None, None);
        if state.status != Status::Cancelled {
            sender = pop_partner(&self.waiting_senders, |item| offered = item.take());
        }
        let item = match state.buffer.pop_front() {
            Some(oldest) => {
                state.buffer.extend(offered);
                Some(oldest)
            }
            None => offered,
        };
        if item.is_none() && state.status == Status::Open {
            return Outcome::MustWait(state, ());
        }
        drop(state);
        if let Some(sender) = sender {
            sender.wake();
        }
        Outcome::Done(item)
    }

    /// Refuses further sends, and wakes the waiting receivers. With `discard`, it also empties the
    /// buffer, and wakes the waiting senders with their items unsent.
    pub(super) fn close(&self, discard: bool) {
        let mut state = self.state.lock();
        state.status = state.status.max(if discard { Status::Cancelled } else { Status::Closed });
        let _discarded = discard.then(|| std::mem::take(&mut state.buffer));
        drop(state);
        while let Some(receiver) = pop_partner(&self.waiting_receivers, |_| ()) {
            receiver.wake();
        }
        while discard && let Some(sender) = pop_partner(&self.waiting_senders, |_| ()) {
            sender.wake();
        }
    }

    /// For a select: moves `item` into a waiter among the senders. `None`, with the item left
    /// alone, if a send might now succeed.
    pub(super) fn enqueue_sender(
        &self,
        claim: &Claim,
        waker: Waker,
        item: &mut Option<T>,
    ) -> Option<SelectWaiter<'_, T>> {
        let state = self.state.lock();
        let must_wait = state.status == Status::Open
            && state.buffer.len() >= self.capacity
            && !has_partner(&self.waiting_receivers, claim);
        must_wait.then(|| enqueue_for_select(&self.waiting_senders, claim, waker, item.take()))
    }

    /// For a select: puts a waiter among the receivers. `None` if a receive might now succeed.
    pub(super) fn enqueue_receiver(
        &self,
        claim: &Claim,
        waker: Waker,
    ) -> Option<SelectWaiter<'_, T>> {
        let state = self.state.lock();
        let must_wait = state.status == Status::Open
            && state.buffer.is_empty()
            && !has_partner(&self.waiting_senders, claim);
        must_wait.then(|| enqueue_for_select(&self.waiting_receivers, claim, waker, None))
    }
}

/// Joins the queue, unlocks the channel, and suspends until the caller is popped or cancelled.
/// Gives what is in the caller's node by then, so a cancellation that comes too late does not lose
/// an item.
#[inline]
fn wait<T>(
    parker: &Parker,
    state: LockGuard<'_, State<T>>,
    queue: &Exchanges<T>,
    item: Option<T>,
) -> Option<T> {
    let mut waiter = pin!(Waiter::new(queue, (), Exchange { item, claim: None }));
    waiter.as_mut().enqueue(parker.waker());
    drop(state);
    let _ = suspend_quietly(parker, Deadline::NEVER, || !waiter.is_queued());
    waiter.value().item.take()
}

fn enqueue_for_select<'channel, T>(
    queue: &'channel Exchanges<T>,
    claim: &Claim,
    waker: Waker,
    item: Option<T>,
) -> SelectWaiter<'channel, T> {
    let mut waiter =
        Box::pin(Waiter::new(queue, (), Exchange { item, claim: Some(claim.clone()) }));
    waiter.as_mut().enqueue(waker);
    waiter
}
