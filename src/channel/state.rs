//! A channel's buffer and its waiters. Items are dropped, and waiters woken, with the lock free.

use super::line::{Line, Ticket};
use super::waiter::{Claim, Waiter};
use super::{RecvError, SendError, TryRecvError, TrySendError};
use crate::scheduler::{Parker, Reason, Timeout, Waker};
use crate::sys::Lock;
use crate::sys::lock::LockGuard;
use crate::task::{note_moved_item, note_seen_cancellation, suspend_quietly};
use std::collections::VecDeque;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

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
    /// Whether its items are no user's to lose.
    pub(crate) is_internal: bool,
    pub(crate) senders: AtomicUsize,
    pub(crate) receivers: AtomicUsize,
    /// Grows, under the lock, before any waiter is woken. It tells a waiter when to look again.
    wakes: AtomicU64,
    /// The ticket of the last offer to be received. They go in order, so a sender that has woken needs no lock to know.
    received: AtomicU64,
    state: Lock<State<T>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Open,
    /// Sends are refused, and what is there is still received.
    Closed,
    /// Nothing is received either.
    Cancelled,
}

struct State<T> {
    buffer: VecDeque<T>,
    stage: Stage,
    next_ticket: Ticket,
    /// An offer leaves when it is received, or else when its sender takes it back.
    offers: Line<(Waiter, T)>,
    /// Offers of selects that have been decided otherwise, until their senders take them back.
    lapsed: Line<T>,
    requests: Line<Waiter>,
    /// Items that were handed to a request, until its receiver wakes.
    delivered: Line<T>,
}

impl<T> State<T> {
    fn add_offer(&mut self, sender: Waiter, item: T) -> Ticket {
        self.next_ticket += 1;
        self.offers.push(self.next_ticket, (sender, item));
        self.next_ticket
    }

    fn add_request(&mut self, receiver: Waiter) -> Ticket {
        self.next_ticket += 1;
        self.requests.push(self.next_ticket, receiver);
        self.next_ticket
    }

    #[inline(always)]
    fn claim_request(&mut self) -> Option<(Ticket, Waiter)> {
        std::iter::from_fn(|| self.requests.pop()).find(|(_, receiver)| receiver.claim())
    }

    fn claim_offer(&mut self) -> Option<(Ticket, Waiter, T)> {
        if self.stage == Stage::Cancelled {
            return None;
        }
        loop {
            match self.offers.pop()? {
                (ticket, (sender, item)) if sender.claim() => return Some((ticket, sender, item)),
                (ticket, (_, item)) => self.lapsed.push(ticket, item),
            }
        }
    }

    /// Clears the front of both lines of decided selects, so that nobody steps over them twice.
    fn drop_lapsed(&mut self) {
        while self.requests.pop_if(Waiter::has_lapsed).is_some() {}
        while let Some((ticket, (_, item))) = self.offers.pop_if(|(sender, _)| sender.has_lapsed())
        {
            self.lapsed.push(ticket, item);
        }
    }

    fn take_back(&mut self, offer: Ticket) -> Option<T> {
        self.offers.remove(offer).map(|(_, item)| item).or_else(|| self.lapsed.remove(offer))
    }
}

impl<T> Channel<T> {
    pub(crate) const fn new(capacity: usize, overflow: Overflow) -> Self {
        let state = Lock::new(State {
            buffer: VecDeque::new(),
            stage: Stage::Open,
            next_ticket: 0,
            offers: Line::new(),
            lapsed: Line::new(),
            requests: Line::new(),
            delivered: Line::new(),
        });
        let (senders, receivers) = (AtomicUsize::new(1), AtomicUsize::new(1));
        Self {
            capacity,
            overflow,
            is_internal: false,
            senders,
            receivers,
            wakes: AtomicU64::new(0),
            received: AtomicU64::new(0),
            state,
        }
    }

    #[inline]
    pub(crate) fn note_move(&self) {
        if !self.is_internal {
            note_moved_item();
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.state.lock().buffer.len()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.state.lock().stage != Stage::Open
    }

    pub(crate) fn try_send(&self, item: T) -> Result<(), TrySendError<T>> {
        match self.send_or(item, |_, item| item) {
            Break(sent) => sent.map_err(TrySendError::Closed),
            Continue(item) => Err(TrySendError::Full(item)),
        }
    }

    pub(crate) fn try_recv(&self) -> Result<T, TryRecvError> {
        self.recv_or(|_| ()).break_value().ok_or(TryRecvError::Empty)?.ok_or(TryRecvError::Closed)
    }

    pub(crate) fn send(&self, item: T, reason: Reason) -> Result<(), SendError<T>> {
        let parker = Parker::suspending(reason);
        let join = |state: &mut State<T>, item| {
            (state.add_offer(Waiter::alone(parker.waker()), item), self.wakes())
        };
        let (ticket, wakes) = match self.send_or(item, join) {
            Break(sent) => return sent.map_err(SendError::Closed),
            Continue(place) => place,
        };
        self.wait(&parker, wakes, |gives_up| {
            if self.received.load(Ordering::Acquire) >= ticket {
                return Break(Ok(()));
            }
            let mut state = self.state.lock();
            let error = match state.stage {
                Stage::Cancelled => SendError::Closed,
                _ if gives_up => SendError::Cancelled,
                _ if state.offers.contains(ticket) => return Continue(self.wakes()),
                _ => return Break(Ok(())),
            };
            Break(state.take_back(ticket).map(error).map_or(Ok(()), Err))
        })
        .inspect_err(|error| {
            if let SendError::Cancelled(_) = error {
                note_seen_cancellation();
            }
        })
    }

    pub(crate) fn recv(&self, reason: Reason) -> Result<T, RecvError> {
        let parker = Parker::suspending(reason);
        let join =
            |state: &mut State<T>| (state.add_request(Waiter::alone(parker.waker())), self.wakes());
        let (ticket, wakes) = match self.recv_or(join) {
            Break(item) => return item.ok_or(RecvError::Closed),
            Continue(place) => place,
        };
        self.wait(&parker, wakes, |gives_up| {
            let mut state = self.state.lock();
            Break(match state.delivered.remove(ticket) {
                Some(item) => Ok(item),
                None if state.stage != Stage::Open => Err(RecvError::Closed),
                None if gives_up => (state.requests.remove(ticket), Err(RecvError::Cancelled)).1,
                None => return Continue(self.wakes()),
            })
        })
        .inspect_err(|error| {
            if *error == RecvError::Cancelled {
                note_seen_cancellation();
            }
        })
    }

    /// Sends the item, or gives it back if the channel is closed. If the send would have to wait, it
    /// calls `when_full` with the lock still held.
    #[inline]
    fn send_or<R>(
        &self,
        item: T,
        when_full: impl FnOnce(&mut State<T>, T) -> R,
    ) -> ControlFlow<Result<(), T>, R> {
        let mut state = self.state.lock();
        if state.stage != Stage::Open {
            return Break(Err(item));
        }
        if let Some((ticket, receiver)) = state.claim_request() {
            state.delivered.push(ticket, item);
            self.unlock_and_wake(state, [receiver.waker]);
            return Break(Ok(()));
        }
        let dropped = match self.overflow {
            _ if state.buffer.len() < self.capacity => (state.buffer.push_back(item), None).1,
            Overflow::Suspend => return Continue(when_full(&mut state, item)),
            Overflow::DropLatest => Some(item),
            Overflow::DropOldest => (state.buffer.pop_front(), state.buffer.push_back(item)).0,
        };
        drop(state);
        drop(dropped);
        Break(Ok(()))
    }

    /// Takes an item, or none if the channel is closed. If the receive would have to wait, it calls
    /// `when_empty` with the lock still held.
    #[inline]
    fn recv_or<R>(&self, when_empty: impl FnOnce(&mut State<T>) -> R) -> ControlFlow<Option<T>, R> {
        let mut state = self.state.lock();
        let Some((ticket, sender, offered)) = state.claim_offer() else {
            return match state.buffer.pop_front() {
                None if state.stage == Stage::Open => Continue(when_empty(&mut state)),
                item => Break(item),
            };
        };
        let item = match state.buffer.pop_front() {
            Some(oldest) => (state.buffer.push_back(offered), oldest).1,
            None => offered,
        };
        self.received.store(ticket, Ordering::Release);
        self.unlock_and_wake(state, [sender.waker]);
        Break(Some(item))
    }

    /// Suspends until `conclude` gives an outcome, as it must once it is told that the task gives up. Otherwise it gives
    /// the count of wakes, as it was under the lock.
    #[inline]
    fn wait<R>(
        &self,
        parker: &Parker,
        mut wakes: u64,
        conclude: impl Fn(bool) -> ControlFlow<R, u64>,
    ) -> R {
        loop {
            let gives_up =
                suspend_quietly(parker, Timeout::NEVER, || self.wakes() != wakes).is_err();
            match conclude(gives_up) {
                Break(outcome) => return outcome,
                Continue(now) => wakes = now,
            }
        }
    }

    #[inline]
    fn wakes(&self) -> u64 {
        self.wakes.load(Ordering::Relaxed)
    }

    #[inline(always)]
    fn unlock_and_wake(&self, state: LockGuard<'_, State<T>>, wakers: impl AsRef<[Waker]>) {
        self.wakes.store(self.wakes() + 1, Ordering::Relaxed);
        drop(state);
        for waker in wakers.as_ref() {
            waker.wake();
        }
    }

    /// Refuses further sends. With `discard`, also empties the buffer and turns away waiting senders.
    pub(crate) fn close(&self, discard: bool) {
        let mut state = self.state.lock();
        state.stage = state.stage.max(if discard { Stage::Cancelled } else { Stage::Closed });
        let mut wakers: Vec<Waker> =
            std::iter::from_fn(|| Some(state.claim_request()?.1.waker)).collect();
        let discarded = discard.then(|| {
            let senders = state.offers.values().filter(|(sender, _)| sender.claim());
            wakers.extend(senders.map(|(sender, _)| sender.waker.clone()));
            std::mem::take(&mut state.buffer)
        });
        self.unlock_and_wake(state, wakers);
        drop(discarded);
    }

    /// For a select: offers the item in `slot`, unless a send might now succeed.
    pub(crate) fn offer(&self, claim: &Claim, slot: &mut Option<T>) -> Option<Ticket> {
        let mut state = self.state.lock();
        state.drop_lapsed();
        let must_wait = state.stage == Stage::Open
            && state.buffer.len() >= self.capacity
            && !state.requests.values().any(|receiver| receiver.can_serve(claim));
        slot.take_if(|_| must_wait).map(|item| state.add_offer(claim.waiter(), item))
    }

    /// Gives the item back, unless it has been received.
    pub(crate) fn withdraw_offer(&self, ticket: Ticket) -> Option<T> {
        self.state.lock().take_back(ticket)
    }

    /// For a select: asks for an item, unless a receive might now succeed.
    pub(crate) fn request(&self, claim: &Claim) -> Option<Ticket> {
        let mut state = self.state.lock();
        state.drop_lapsed();
        let must_wait = state.stage == Stage::Open
            && state.buffer.is_empty()
            && !state.offers.values().any(|(sender, _)| sender.can_serve(claim));
        must_wait.then(|| state.add_request(claim.waiter()))
    }

    /// Gives the item, if one has come.
    pub(crate) fn withdraw_request(&self, ticket: Ticket) -> Option<T> {
        let mut state = self.state.lock();
        state.requests.remove(ticket);
        state.delivered.remove(ticket)
    }
}
