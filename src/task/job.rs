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

use super::context::{Context, Installed};
use super::erased::{Body, Erased};
use super::failures::{self, Rank};
use super::frame::Frame;
use super::group::Group;
use super::joiners::Joiners;
use super::token::{Cancellable, Token, Trace};
use super::{Cancelled, JoinError};
use crate::scheduler::{Header, Identity, Placement, Task, Waker, Work, contain_panic, current};
use crate::settings::StartError;
use crate::sys::{Lock, gate};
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
pub(super) struct StandIn {
    pub(super) identity: Option<Identity>,
    /// Whether it runs even if it is cancelled before it starts.
    pub(super) runs_regardless: bool,
}

/// The part of a job that does not depend on its types.
pub(super) struct Control {
    pub(super) token: Token,
    flags: AtomicU8,
    joiners: Lock<Joiners>,
    pub(super) failure: Rank,
    pub(super) group: Option<Arc<Group>>,
    /// The job's key among the group's children. It is set before the task is scheduled.
    pub(super) key: AtomicUsize,
    stand_in: Option<Box<StandIn>>,
    interruptible: bool,
}

impl Control {
    #[inline]
    pub(super) fn new(
        group: Option<Arc<Group>>,
        stand_in: Option<Box<StandIn>>,
        interruptible: bool,
    ) -> Self {
        let (flags, key) = (AtomicU8::new(0), AtomicUsize::new(0));
        Self {
            token: Token::default(),
            flags,
            joiners: Lock::default(),
            failure: Rank::default(),
            group,
            key,
            stand_in,
            interruptible,
        }
    }

    #[inline]
    pub(super) fn runs_regardless(&self) -> bool {
        self.stand_in.as_ref().is_some_and(|stand_in| stand_in.runs_regardless)
    }

    /// Whether the task, which has not started, is not to.
    #[inline]
    fn is_called_off(&self) -> bool {
        let is_called_off = self.token.is_cancelled() && !self.runs_regardless();
        is_called_off.then(|| self.token.note(Trace::SawCancellation)).is_some()
    }

    pub(super) fn has_result(&self) -> bool {
        self.flags.load(Ordering::Acquire) & STORED != 0
    }

    #[inline]
    pub(super) fn is_complete(&self) -> bool {
        self.flags.load(Ordering::Acquire) & COMPLETE != 0
    }

    /// Asks for a wake on completion. `None` if the task is complete already.
    pub(super) fn add_joiner(&self, waker: Waker) -> Option<usize> {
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

    pub(super) fn remove_joiner(&self, key: usize) {
        let waker = self.joiners.lock().remove(key);
        drop(waker);
    }
}

/// The parts of a job's life that need not be compiled again for each closure.
impl Control {
    /// Calls the task's closure under its own frame, unless it has been called off.
    fn enter(&self, context: &Context, body: &mut dyn Body) {
        if self.is_called_off() {
            return;
        }
        gate::set_interruptible(self.interruptible);
        let (task, installed) = (current::task(), Installed::default());
        let frame = Frame {
            context,
            identity: self.stand_in.as_ref().and_then(|stand_in| stand_in.identity.as_ref()),
            installed: task.is_some_and(|task| task.is_confined()).then_some(&installed),
            ..Frame::EMPTY.under(&self.token)
        };
        frame.enter(|| context.installing(&installed, || body.call()));
    }

    fn panicked(&self, payload: Box<dyn Any + Send>) -> JoinError {
        match &self.group {
            Some(group) => group.child_panicked(payload),
            None => JoinError::panicked_alone(payload),
        }
    }

    fn could_not_start(&self, error: StartError) -> JoinError {
        if self.is_called_off() {
            return Cancelled.into();
        }
        self.group.iter().for_each(|group| group.child_could_not_start(&error));
        JoinError::could_not_start(error)
    }

    fn cancel_siblings(&self) {
        if let Some(group) = self.group.as_ref().filter(|group| group.fails_together()) {
            group.token().cancel();
        }
    }
}

enum Stage<F, T> {
    Ready(F, Context),
    Empty,
    Ended(Result<T, JoinError>),
}

pub(super) struct Job<F, T> {
    control: Control,
    stage: UnsafeCell<Stage<F, T>>,
}

// SAFETY: the flags give the stage to one side at a time.
unsafe impl<F: Send, T: Send> Sync for Job<F, T> {}

impl<F: FnOnce() -> Result<T, JoinError>, T> Job<F, T> {
    pub(super) fn new(control: Control, context: Context, body: F) -> Self {
        Self { control, stage: UnsafeCell::new(Stage::Ready(body, context)) }
    }

    /// # Safety
    /// The stage must be the caller's.
    unsafe fn take_stage(&self) -> Stage<F, T> {
        // SAFETY: the caller's promise.
        unsafe { self.stage.get().replace(Stage::Empty) }
    }

    fn call(&self) -> Result<T, JoinError> {
        // SAFETY: the stage is the task's until it sets `STORED`.
        let Stage::Ready(body, context) = (unsafe { self.take_stage() }) else {
            unreachable!("run twice")
        };
        let mut body = Erased::new(body);
        self.control.enter(&context, &mut body);
        match body.into_value() {
            Some(result) => result,
            None => Err(Cancelled.into()),
        }
    }

    fn store(&self, result: Result<T, JoinError>) {
        if result.is_err() {
            self.control.failure.take_next();
        }
        // SAFETY: the stage is the task's until it sets `STORED`, and after that if nobody wants it.
        unsafe {
            self.stage.get().write(Stage::Ended(result));
            if self.control.flags.fetch_or(STORED, Ordering::AcqRel) & DETACHED != 0 {
                self.discard_stage();
            }
        }
    }

    /// # Safety
    /// The stage must be the caller's.
    unsafe fn discard_stage(&self) {
        contain_panic(|| {
            // SAFETY: the caller's promise.
            if let Stage::Ended(Err(error)) = unsafe { self.take_stage() } {
                error.discard();
            }
        });
    }
}

impl<F: FnOnce() -> Result<T, JoinError> + Send, T: Send> Work for Job<F, T> {
    fn run(&self) {
        let result = match panic::catch_unwind(AssertUnwindSafe(|| self.call())) {
            Ok(result) => result,
            Err(payload) => Err(self.control.panicked(payload)),
        };
        let has_failed = matches!(&result, Err(error) if !error.is_cancelled());
        self.store(result);
        if has_failed {
            self.control.cancel_siblings();
        }
    }

    fn abandon(&self, error: StartError) {
        // SAFETY: the stage is the task's until it sets `STORED`.
        unsafe { self.discard_stage() };
        self.store(Err(self.control.could_not_start(error)));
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

impl<F: Send, T: Send> Cancellable for Task<Job<F, T>> {
    fn token(&self) -> &Token {
        &self.work.control.token
    }

    fn task(&self) -> Option<&Header> {
        Some(&self.header)
    }
}

/// A task as its handle sees it.
pub(super) trait Joinable<T>: Cancellable {
    fn header(&self) -> &Header;

    fn control(&self) -> &Control;

    /// Gives up the handle's claim, and takes the result if it is there. It gives a result once.
    fn detach(&self) -> Option<Result<T, JoinError>>;
}

impl<F: FnOnce() -> Result<T, JoinError> + Send, T: Send> Joinable<T> for Task<Job<F, T>> {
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
        match unsafe { self.work.take_stage() } {
            Stage::Ended(result) => Some(result),
            _ => None,
        }
    }
}
