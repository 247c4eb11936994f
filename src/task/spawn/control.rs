//! Running a task's closure, and passing its result to its handle.
//!
//! The closure and then the result are kept in the task's *stage*. Three flags decide who may touch
//! that. Each is set once:
//!
//! | flag       | set by       | means                                                        |
//! |------------|--------------|--------------------------------------------------------------|
//! | `STORED`   | the task     | the stage holds the result, and is the handle's from now on  |
//! | `DETACHED` | the handle   | nobody wants the result                                      |
//! | `COMPLETE` | the host     | thread-locals are destroyed too, so a join may return        |
//!
//! Whoever sets the second of `STORED` and `DETACHED` drops the result. So after `COMPLETE` the
//! task holds nothing borrowed, unless a handle is still there to take it. If a task never runs,
//! its closure is dropped in a turn of its own or through `user_code`, since dropping it runs the
//! user's destructors.

use super::failures::{self, Rank};
use super::group::Group;
use super::stage::{AnyStage, Stage};
use crate::arch;
use crate::scheduler::{Header, Identity, Task, WaitQueue, Waiter, Work, contain_panic, current};
use crate::start_error::StartError;
use crate::sys::gate;
use crate::task::frame::token::{CancelToken, Cancellable, Mark};
use crate::task::frame::values::{Context, Installed};
use crate::task::{Cancelled, JoinError, frame::current::Frame};
use std::any::Any;
use std::cell::UnsafeCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

const STORED: u8 = 1;
const DETACHED: u8 = 2;
const COMPLETE: u8 = 4;
/// A `join_all` wants to be told of the task's failure.
const WATCHED: u8 = 8;

/// What a child takes over from its parent when it runs the parent's closure for it, as in
/// `with_context`.
pub(crate) struct Inherited {
    pub(crate) identity: Option<Identity>,
    /// Whether it runs even if it is cancelled before it starts.
    pub(crate) runs_regardless: bool,
}

/// The part of a spawned task that does not depend on the types of its closure and its result.
pub(crate) struct Control {
    pub(crate) token: CancelToken,
    flags: AtomicU8,
    joiners: WaitQueue,
    pub(crate) failure: Rank,
    pub(crate) group: Option<Arc<Group>>,
    /// The task's key among the children of its group's token. It is set before the task is
    /// scheduled.
    pub(crate) key: AtomicUsize,
    inherited: Option<Box<Inherited>>,
    interruptible: bool,
}

impl Control {
    #[inline]
    pub(crate) fn new(
        group: Option<Arc<Group>>,
        inherited: Option<Box<Inherited>>,
        interruptible: bool,
    ) -> Self {
        let (flags, key) = (AtomicU8::new(0), AtomicUsize::new(0));
        Self {
            token: CancelToken::default(),
            flags,
            joiners: WaitQueue::new(),
            failure: Rank::default(),
            group,
            key,
            inherited,
            interruptible,
        }
    }

    #[inline]
    pub(crate) fn runs_regardless(&self) -> bool {
        self.inherited.as_ref().is_some_and(|inherited| inherited.runs_regardless)
    }

    /// Whether a task that has not started must be skipped, because it has been cancelled. If so,
    /// it counts as having seen the cancellation.
    #[inline]
    fn check_cancelled_before_start(&self) -> bool {
        let is_skipped = self.token.is_cancelled() && !self.runs_regardless();
        if is_skipped {
            self.token.note(Mark::SawCancellation);
        }
        is_skipped
    }

    pub(crate) fn has_result(&self) -> bool {
        self.flags.load(Ordering::Acquire) & STORED != 0
    }

    #[inline]
    pub(crate) fn is_complete(&self) -> bool {
        self.flags.load(Ordering::Acquire) & COMPLETE != 0
    }

    /// A waiter that the task's completion wakes. Check [`is_complete`](Self::is_complete) after
    /// enqueueing it.
    #[inline]
    pub(crate) fn joiner(&self) -> Waiter<'_> {
        Waiter::new(&self.joiners, (), ())
    }

    /// Has the task announce its failure. It returns true if it has failed already.
    pub(super) fn watch_for_failure(&self) -> bool {
        self.flags.fetch_or(WATCHED, Ordering::AcqRel);
        self.failure.get().is_some()
    }

    fn complete(&self) {
        self.token.release_waiter();
        let flags = self.flags.fetch_or(COMPLETE, Ordering::AcqRel);
        // A joiner enqueues itself and then reads the flag, so either it sees the flag or we see
        // it.
        arch::fence_after_atomic();
        if let Some(group) = &self.group {
            group.token().inherit(&self.token);
            group.token().detach(self.key.load(Ordering::Relaxed));
            group.child_ended();
        }
        if flags & WATCHED != 0 && self.failure.get().is_some() {
            failures::announce();
        }
        // The joiners come last, because one may be a future's waker, which can block.
        if self.joiners.len() > 0 {
            self.joiners.wake_all(());
        }
    }
}

/// The parts of a task's life that need not be compiled again for each closure.
impl Control {
    /// Leaves the result in the stage. True if the task has failed, and not by cancellation.
    fn run(&self, stage: &mut dyn AnyStage) -> bool {
        if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(|| self.call(stage))) {
            // A hook may panic before the closure is called, or after it has returned.
            discard(stage);
            stage.fail(match &self.group {
                Some(group) => group.child_panicked(payload),
                None => JoinError::panicked_alone(payload),
            });
        }
        let Some(error) = stage.error() else { return false };
        self.failure.take_next();
        !error.is_cancelled()
    }

    fn call(&self, stage: &mut dyn AnyStage) {
        let context = stage.take_context();
        if self.check_cancelled_before_start() {
            drop(context);
            return stage.fail(Cancelled.into());
        }
        gate::set_interruptible(self.interruptible);
        let (task, installed) = (current::task(), Installed::default());
        let frame = Frame {
            context: &context,
            identity: self.inherited.as_ref().and_then(|inherited| inherited.identity.as_ref()),
            installed: task.is_some_and(|task| task.is_confined()).then_some(&installed),
            ..Frame::EMPTY.under(&self.token)
        };
        frame.enter(|| context.installing(&installed, || stage.call()));
    }

    fn abandon(&self, stage: &mut dyn AnyStage, error: StartError) {
        discard(stage);
        if self.check_cancelled_before_start() {
            stage.fail(Cancelled.into());
        } else {
            if let Some(group) = &self.group {
                group.child_could_not_start(&error);
            }
            stage.fail(JoinError::could_not_start(error));
        }
        self.failure.take_next();
    }

    fn cancel_siblings(&self) {
        if let Some(group) = self.group.as_ref().filter(|group| group.fails_together()) {
            group.token().cancel();
        }
    }
}

fn discard(stage: &mut dyn AnyStage) {
    contain_panic(|| stage.discard());
}

pub(crate) struct Spawned<F, T> {
    control: Control,
    stage: UnsafeCell<Stage<F, T>>,
}

// SAFETY: the flags give the stage to one side at a time.
unsafe impl<F: Send, T: Send> Sync for Spawned<F, T> {}

impl<F: FnOnce() -> Result<T, JoinError>, T> Spawned<F, T> {
    pub(crate) fn new(control: Control, context: Context, body: F) -> Self {
        Self { control, stage: UnsafeCell::new(Stage::Ready(body, context)) }
    }

    /// Gives the stage to the handle, or drops the result if there is none.
    ///
    /// # Safety
    /// The stage must be the caller's, and hold the result.
    unsafe fn store(&self) {
        if self.control.flags.fetch_or(STORED, Ordering::AcqRel) & DETACHED != 0 {
            // SAFETY: nobody else wants it.
            discard(unsafe { &mut *self.stage.get() });
        }
    }
}

impl<F: FnOnce() -> Result<T, JoinError> + Send, T: Send> Work for Spawned<F, T> {
    fn run(&self) {
        // SAFETY: the stage is the task's until it sets `STORED`.
        let has_failed = self.control.run(unsafe { &mut *self.stage.get() });
        // SAFETY: as above.
        unsafe { self.store() };
        if has_failed {
            self.control.cancel_siblings();
        }
    }

    fn abandon(&self, error: StartError) {
        // SAFETY: the stage is the task's until it sets `STORED`.
        unsafe {
            self.control.abandon(&mut *self.stage.get(), error);
            self.store();
        }
    }

    fn complete(&self) {
        self.control.complete();
    }

    fn cancel(&self) {
        self.control.token.cancel();
    }

    fn control(&self) -> Option<&dyn Any> {
        Some(&self.control)
    }
}

impl<F: Send, T: Send> Cancellable for Task<Spawned<F, T>> {
    fn token(&self) -> &CancelToken {
        &self.work.control.token
    }

    fn task(&self) -> Option<&Header> {
        Some(&self.header)
    }
}

/// A task as its handle sees it.
pub(crate) trait Joinable<T>: Cancellable {
    fn header(&self) -> &Header;

    fn control(&self) -> &Control;

    /// Gives up the handle's claim, and takes the result if it is there. It gives a result once.
    fn detach(&self) -> Option<Result<T, JoinError>>;
}

impl<F: FnOnce() -> Result<T, JoinError> + Send, T: Send> Joinable<T> for Task<Spawned<F, T>> {
    fn header(&self) -> &Header {
        &self.header
    }

    fn control(&self) -> &Control {
        &self.work.control
    }

    fn detach(&self) -> Option<Result<T, JoinError>> {
        let flags = &self.work.control.flags;
        if flags.load(Ordering::Relaxed) & DETACHED != 0
            || flags.fetch_or(DETACHED, Ordering::AcqRel) & (STORED | DETACHED) != STORED
        {
            return None;
        }
        // SAFETY: the task has given the stage up, and we are the first to claim it.
        match unsafe { self.work.stage.get().replace(Stage::Empty) } {
            Stage::Ended(result) => Some(result),
            _ => None,
        }
    }
}
