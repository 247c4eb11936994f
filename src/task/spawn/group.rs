//! The children of one scope.

use crate::scheduler::{Awaited, Awaiting, Deadline, Parker, Reason, WaitQueue, Waiter};
use crate::start_error::StartError;
use crate::sys::Lock;
use crate::task::cancel::suspend::{suspend_regardless, suspend_until};
use crate::task::error::{Payload, message_of};
use crate::task::frame::token::{CancelToken, Cancellable};
use crate::task::{Cancelled, JoinError};
use std::num::NonZero;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// What a child's panic does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FailurePolicy {
    /// It cancels the group, and becomes the scope's own.
    FailTogether,
    /// It stays in the child's handle.
    Supervise,
}

/// A task, and the group that it is a child of.
#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) id: NonZero<u64>,
    pub(crate) group: Option<Arc<Group>>,
}

pub(crate) struct Group {
    token: CancelToken,
    policy: FailurePolicy,
    running: AtomicUsize,
    /// Those who wait for `running` to be zero.
    waiters: WaitQueue,
    state: Lock<State>,
}

#[derive(Default)]
struct State {
    /// The task that has opened the scope, and so cannot end before its children. It is cleared
    /// when the scope ends.
    opener: Option<Member>,

    first_panic: Option<Payload>,
    /// How many children could not start and have not been joined, so that nobody knows.
    unnoticed: usize,
    /// Why the first of them could not.
    start_error: Option<StartError>,
}

impl Cancellable for Group {
    fn token(&self) -> &CancelToken {
        &self.token
    }
}

impl Group {
    pub(crate) fn new(policy: FailurePolicy, opener: Option<Member>) -> Self {
        Self {
            token: CancelToken::default(),
            policy,
            running: AtomicUsize::new(0),
            waiters: WaitQueue::new(),
            state: Lock::new(State { opener, ..State::default() }),
        }
    }

    pub(crate) fn opener(&self) -> Option<Member> {
        self.state.lock().opener.clone()
    }

    pub(crate) fn running(&self) -> usize {
        self.running.load(Ordering::Acquire)
    }

    pub(crate) fn child_spawned(&self) {
        self.running.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn child_ended(&self) {
        if self.running.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.waiters.wake_all(());
        }
    }

    /// Takes a child's panic, and gives what its handle is to report. If that is not the payload
    /// itself, the caller must cancel the group.
    pub(crate) fn child_panicked(&self, payload: Payload) -> JoinError {
        if self.policy == FailurePolicy::Supervise {
            return JoinError::panicked_alone(payload);
        }
        let copy =
            Box::new(message_of(&payload).unwrap_or_else(|| "the scope has the payload".into()));
        JoinError::panicked(self.record_panic(payload).unwrap_or(copy))
    }

    pub(crate) fn fails_together(&self) -> bool {
        self.policy == FailurePolicy::FailTogether
    }

    /// Keeps the first panic, and gives back any later one.
    pub(crate) fn record_panic(&self, payload: Payload) -> Option<Payload> {
        let mut state = self.state.lock();
        if state.first_panic.is_some() {
            return Some(payload);
        }
        state.first_panic.replace(payload)
    }

    pub(crate) fn child_could_not_start(&self, error: &StartError) {
        let mut state = self.state.lock();
        state.unnoticed += 1;
        state.start_error.get_or_insert_with(|| error.clone());
    }

    pub(crate) fn start_error_noticed(&self) {
        self.state.lock().unnoticed -= 1;
    }

    /// Runs `wait` with the caller in the queue. The condition that `wait` is given ends the wait
    /// when no child is left, or when the caller has been taken out of the queue and must join it
    /// again.
    fn waiting<R>(&self, wait: impl FnOnce(&Parker, &dyn Fn() -> bool) -> R) -> R {
        let parker = Parker::suspending(Reason::Scope);
        let mut waiter = pin!(Waiter::new(&self.waiters, (), ()));
        waiter.as_mut().enqueue(parker.waker());
        wait(&parker, &|| self.running() == 0 || !waiter.is_queued())
    }

    /// Tells a dump that the caller waits for the children, with no time limit.
    fn note_awaited(&self) -> Option<Awaiting> {
        let children = Awaited::Children(std::ptr::from_ref(self).addr());
        (self.running() > 0).then(|| Awaiting::new(children))
    }

    /// Waits until no child is running, unless the caller is cancelled.
    pub(crate) fn wait(&self) -> Result<(), Cancelled> {
        let _awaiting = self.note_awaited();
        self.wait_within_limit()
    }

    /// Like `wait`, for a caller that has set a time limit and so is in no deadlock.
    pub(crate) fn wait_within_limit(&self) -> Result<(), Cancelled> {
        // A new child may have been spawned between the last one's end and our turn.
        while self.running() > 0 {
            self.waiting(|parker, is_done| suspend_until(parker, Deadline::NEVER, is_done))?;
        }
        Ok(())
    }

    /// Waits until no child is running, and returns the failure that the scope must raise.
    pub(crate) fn finish(&self) -> Result<(), JoinError> {
        while let Some(_awaiting) = self.note_awaited() {
            self.waiting(|parker, is_done| suspend_regardless(parker, is_done));
        }
        let State { first_panic, unnoticed, start_error, .. } =
            std::mem::take(&mut *self.state.lock());
        match (first_panic, start_error) {
            (Some(payload), _) => Err(JoinError::panicked(payload)),
            (None, Some(error)) if unnoticed > 0 => Err(JoinError::could_not_start(error)),
            _ => Ok(()),
        }
    }
}
