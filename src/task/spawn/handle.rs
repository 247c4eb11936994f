//! Joining and cancelling one task.

use super::completion::Completion;
use super::control::{Control, Joinable};
use crate::scheduler::{Notify, UserValue, Waiter, Waker};
use crate::task::cancel::check::{CancelHandle, note_moved_item};
use crate::task::cancel::timeout::{giving_up_after, why_given_up};
use crate::task::frame::token::{Cancellable, Mark};
use crate::task::{Cancelled, JoinError, TaskInfo, WaitError};
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

/// The handle of a task that borrows nothing. Its methods are those of [`ScopedJoinHandle`].
pub type JoinHandle<T> = ScopedJoinHandle<'static, T>;

/// The right to join or cancel a task. Dropping it detaches the task, which runs on.
///
/// It is also a [`Future`], so async code can await a task in place of `spawn_blocking`.
pub struct ScopedJoinHandle<'scope, T> {
    /// The waiter from [`subscribe`](Self::subscribe). It borrows from `task`, and is declared
    /// first so that it is dropped first.
    subscription: Option<Pin<Box<Waiter<'static>>>>,
    task: Arc<dyn Joinable<T> + 'scope>,
}

impl<'scope, T> ScopedJoinHandle<'scope, T> {
    pub(crate) fn new(task: Arc<dyn Joinable<T> + 'scope>) -> Self {
        Self { subscription: None, task }
    }

    pub(crate) fn control(&self) -> &Control {
        self.task.control()
    }

    /// Suspends until the task has ended and its thread-locals are destroyed, and returns its
    /// value.
    ///
    /// # Errors
    /// If the task panicked, was cancelled before it ran, or could not start. Also if the *caller*
    /// is cancelled while it waits, which detaches the task; [`wait`](Self::wait) keeps the handle.
    ///
    /// # Panics
    /// If the caller is that task, or a scoped child of it, and so would wait for ever.
    pub fn join(self) -> Result<T, JoinError> {
        self.completion().join()?;
        self.take_result()
    }

    /// Joins, cancelled or not.
    pub(crate) fn join_regardless(self) -> Result<T, JoinError> {
        self.completion().join_regardless();
        self.take_result()
    }

    /// Suspends until the task has ended, however it ends. Any number of callers may wait.
    ///
    /// # Errors
    /// If the caller is cancelled, even when the task has ended.
    ///
    /// # Panics
    /// As [`join`](Self::join) does.
    pub fn wait(&self) -> Result<(), Cancelled> {
        self.completion().wait()
    }

    /// Like [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// If the caller is cancelled, or the task has not ended by then.
    ///
    /// # Panics
    /// As [`join`](Self::join) does.
    pub fn wait_timeout(&self, limit: Duration) -> Result<(), WaitError> {
        match giving_up_after(limit, || self.completion().wait_for_end(false))
            .map_err(|Cancelled| why_given_up())
        {
            Err(WaitError::TimedOut) if self.is_finished() => Ok(()),
            outcome => outcome,
        }
    }

    #[inline]
    pub(crate) fn completion(&self) -> Completion<'_> {
        Completion { header: self.task.header(), control: self.control() }
    }

    #[inline]
    pub(crate) fn refuse_self_wait(&self) {
        self.completion().refuse_self_wait();
    }

    fn take_result(&self) -> Result<T, JoinError> {
        if self.control().token.has(Mark::MovedItem) {
            note_moved_item();
        }
        let result = self.task.detach().expect("a `JoinHandle` was polled after it had completed");
        if let (Err(error), Some(group)) = (&result, &self.control().group)
            && error.start_error().is_some()
        {
            group.start_error_noticed();
        }
        result
    }

    /// Cancels the task and its scoped children.
    ///
    /// If it has not started, it never will, and leaves its queue. Otherwise its suspending calls
    /// return [`Cancelled`] from now on, and it ends when its closure returns.
    pub fn cancel(&self) {
        self.task.cancel();
    }

    /// A handle that can only cancel the task, and may outlive this one.
    pub fn cancel_handle(&self) -> CancelHandle {
        let node: Arc<dyn Cancellable + '_> = self.task.clone();
        // SAFETY: only the lifetime changes. Cancelling uses nothing that the task borrows, and
        // once the task has ended and this handle is gone it holds nothing borrowed.
        CancelHandle(unsafe {
            std::mem::transmute::<Arc<dyn Cancellable + '_>, Arc<dyn Cancellable>>(node)
        })
    }

    /// Whether the task has been cancelled.
    pub fn is_cancelled(&self) -> bool {
        self.control().token.is_cancelled()
    }

    /// Whether the task has ended, so that [`join`](Self::join) will not wait.
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.control().is_complete()
    }

    /// The task's id and name.
    pub fn task(&self) -> TaskInfo {
        TaskInfo(self.task.header().identity.clone())
    }

    /// Has `callback` called when the task completes, in place of any earlier one. False if the
    /// task is complete already, and it will not be called.
    pub(super) fn subscribe(&mut self, callback: Arc<dyn Notify>) -> bool {
        self.subscription = None;
        // SAFETY: the control block is in the task's allocation. `self.task` keeps that alive and
        // in place, and is dropped after the waiter.
        let control: &'static Control = unsafe { &*std::ptr::from_ref(self.control()) };
        let joiner = self.subscription.insert(Box::pin(control.joiner()));
        joiner.as_mut().enqueue(Waker::Callback(callback));
        !(control.is_complete() && joiner.leave())
    }
}

impl Notify for UserValue<std::task::Waker> {
    fn notify(&self) {
        self.clone().call(std::task::Waker::wake_by_ref);
    }
}

impl<T> Future for ScopedJoinHandle<'_, T> {
    type Output = Result<T, JoinError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.refuse_self_wait();
        if !self.is_finished() {
            self.subscribe(Arc::new(UserValue::new(context.waker().clone())));
        }
        if self.is_finished() { Poll::Ready(self.take_result()) } else { Poll::Pending }
    }
}

impl<T> Drop for ScopedJoinHandle<'_, T> {
    fn drop(&mut self) {
        self.subscription = None;
        if let Some(Err(error)) = self.task.detach() {
            error.discard();
        }
    }
}

impl<T> fmt::Debug for ScopedJoinHandle<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle")
            .field("task", &self.task())
            .field("finished", &self.is_finished())
            .finish()
    }
}

impl<T> std::panic::UnwindSafe for ScopedJoinHandle<'_, T> {}
impl<T> std::panic::RefUnwindSafe for ScopedJoinHandle<'_, T> {}
