//! A task's closure, and the way from its result to its handle.
//!
//! Four flags are each set once:
//!
//! | flag       | by           | means                                                        |
//! |------------|--------------|--------------------------------------------------------------|
//! | `STORED`   | the task     | the stage holds the result, and is the handle's from now on  |
//! | `DETACHED` | the handle   | nobody wants the result                                      |
//! | `AWAITED`  | a joiner     | the host must look for joiners                               |
//! | `COMPLETE` | the host     | thread-locals are destroyed too, so a join may return        |
//!
//! Whoever sets the second of `STORED` and `DETACHED` drops the result. So nothing borrowed is left
//! in the record after `COMPLETE`, except for a handle to take. The closure of a task that never
//! runs is dropped in that task's own turn, or behind the door.

use super::failures::{self, Rank};
use super::group::Group;
use super::joiners::Joiners;
use super::stage::{AnyStage, Stage};
use crate::scheduler::{Header, Identity, Placement, Task, Waker, Work, contain_panic, current};
use crate::settings::StartError;
use crate::sys::{Lock, gate};
use crate::task::frame::current::Frame;
use crate::task::frame::token::{CancelToken, Cancellable, Mark};
use crate::task::frame::values::{Context, Installed};
use crate::task::{Cancelled, JoinError};
use std::any::Any;
use std::cell::UnsafeCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

const STORED: u8 = 1;
const DETACHED: u8 = 2;
const COMPLETE: u8 = 4;
const AWAITED: u8 = 8;

/// What a child that stands in for its parent, as in `with_context`, takes over from it.
pub(crate) struct Inherited {
    pub(crate) identity: Option<Identity>,
    /// Whether it runs even if it is cancelled before it starts.
    pub(crate) runs_regardless: bool,
}

/// The part of a spawned that does not depend on its types.
pub(crate) struct Control {
    pub(crate) token: CancelToken,
    flags: AtomicU8,
    joiners: Lock<Joiners>,
    pub(crate) failure: Rank,
    pub(crate) group: Option<Arc<Group>>,
    /// The spawned's key among the group's children. It is set before the task is scheduled.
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
            joiners: Lock::default(),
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

    /// Whether the task, which has not started, is not to.
    #[inline]
    fn is_called_off(&self) -> bool {
        let is_called_off = self.token.is_cancelled() && !self.runs_regardless();
        is_called_off.then(|| self.token.note(Mark::SawCancellation)).is_some()
    }

    pub(crate) fn has_result(&self) -> bool {
        self.flags.load(Ordering::Acquire) & STORED != 0
    }

    #[inline]
    pub(crate) fn is_complete(&self) -> bool {
        self.flags.load(Ordering::Acquire) & COMPLETE != 0
    }

    /// Asks for a wake on completion. `None` if the task is complete already.
    pub(crate) fn add_joiner(&self, waker: Waker) -> Option<usize> {
        let mut joiners = self.joiners.lock();
        if self.flags.fetch_or(AWAITED, Ordering::AcqRel) & COMPLETE != 0 {
            return None;
        }
        Some(joiners.insert(waker))
    }

    fn complete(&self) {
        let Self { token, flags, joiners, group, key, failure, .. } = self;
        token.release_waiter();
        let unless_awaited = |flags| (flags & AWAITED == 0).then_some(flags | COMPLETE);
        let joiners = flags
            .fetch_update(Ordering::AcqRel, Ordering::Relaxed, unless_awaited)
            .err()
            .map(|_| {
                // Under the lock, so that whoever has joined is woken, even if it sees the flag first.
                let mut joiners = joiners.lock();
                flags.fetch_or(COMPLETE, Ordering::Release);
                std::mem::take(&mut *joiners)
            });
        if let Some(group) = group {
            group.token().inherit(token);
            group.token().detach(key.load(Ordering::Relaxed));
            group.child_ended();
        }
        // Last, since a foreign waker may block.
        if failure.get().is_some() {
            failures::announce();
        }
        joiners.iter().flat_map(Joiners::iter).for_each(|joiner| joiner.wake_to(Placement::Joined));
    }

    pub(crate) fn remove_joiner(&self, key: usize) {
        let waker = self.joiners.lock().remove(key);
        drop(waker);
    }
}

/// The parts of a spawned's life that need not be compiled again for each closure.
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
        stage
            .error()
            .inspect(|_| self.failure.take_next())
            .is_some_and(|error| !error.is_cancelled())
    }

    fn call(&self, stage: &mut dyn AnyStage) {
        let context = stage.take_context();
        if self.is_called_off() {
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
        if self.is_called_off() {
            stage.fail(Cancelled.into());
        } else {
            self.group.iter().for_each(|group| group.child_could_not_start(&error));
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
