//! What a task runs on. This is the one place where the two back ends part. Read this file first.
//! The folder may use `fibre` and `sys`.
//!
//! | the task has          | on fibres               | on threads                      |
//! |-----------------------|-------------------------|---------------------------------|
//! | its own thread-locals | a [`Fibre`] with TLS    | a [`TaskThread`]                |
//! | those of its host     | a [`Fibre`] without TLS | a [`Coroutine`], on that host   |
//!
//! Each is a *continuation*, as in Loom: a function that can stop part-way, and go on when it is
//! resumed. A thread can also be let go, to take its turn with no host waiting for it.

mod choice;
mod coroutine;
pub(crate) mod in_place;
mod owners;
mod sanitizer;
mod thread;

pub(crate) use choice::{backend, choose};
pub(crate) use owners::{for_each_stack_owner, stack_usage};
pub(crate) use thread::{Resumer, stats as thread_stats};

use crate::fibre::{self, Fibre, Locals, StackOwner, Step};
use crate::settings::{Backend, MAX_STACK_SIZE, MIN_STACK_SIZE};
use crate::start_error::{StartError, StartErrorKind};
use coroutine::Coroutine;
use thread::TaskThread;

/// Dropping one that has not finished leaks its stack, of which others may hold borrows.
pub(crate) enum Continuation {
    Fibre(Fibre),
    Coroutine(Box<Coroutine>),
    Thread(Box<TaskThread>),
}

impl Continuation {
    /// Makes one that will run `entry` on a stack of at least `stack_size` bytes.
    ///
    /// # Safety
    /// `owner`, and all that `entry` borrows, must outlive it. `entry` must not unwind, and must be
    /// fit to run on another thread.
    #[inline]
    pub(crate) unsafe fn new(
        stack_size: usize,
        locals: Locals,
        owner: &dyn StackOwner,
        entry: impl FnOnce(&Suspender<'_>),
    ) -> Result<Self, StartError> {
        if stack_size > MAX_STACK_SIZE {
            return Err(StartErrorKind::InvalidSetting
                .error(format!("a stack of {stack_size} bytes is above the limit of 64 GiB")));
        }
        let size = stack_size.max(MIN_STACK_SIZE);
        // SAFETY: `owner` and what `entry` borrows outlive the continuation. `entry` does not
        // unwind, and may run on another thread.
        unsafe {
            if backend() == Backend::Fibres {
                return Fibre::new(size, locals, owner, move |own| entry(&Suspender::Fibre(own)))
                    .map(Self::Fibre);
            }
            let entry = Box::new(move |suspend: &dyn Fn()| entry(&Suspender::Other(suspend)));
            Ok(match locals {
                Locals::Own => Self::Thread(Box::new(TaskThread::new(size, owner, entry)?)),
                Locals::Host => Self::Coroutine(Box::new(Coroutine::new(size, owner, entry)?)),
            })
        }
    }

    /// Runs it until it suspends or finishes.
    ///
    /// # Safety
    /// One with [`Locals::Host`] must always be resumed with the same thread-locals in effect. The
    /// caller must have disabled preemption.
    #[inline(always)]
    pub(crate) unsafe fn resume(&mut self) -> Step {
        match self {
            // SAFETY: a fibre that uses its host's thread-locals is always resumed with the same
            // ones.
            Self::Fibre(fibre) => unsafe { fibre.resume() },
            Self::Coroutine(coroutine) => coroutine.resume(),
            Self::Thread(thread) => thread.resume(),
        }
    }

    #[inline]
    pub(crate) fn as_fibre(&mut self) -> Option<&mut Fibre> {
        if let Self::Fibre(fibre) = self { Some(fibre) } else { None }
    }

    /// What lets it go, if it is a thread.
    pub(crate) fn resumer(&self) -> Option<Resumer> {
        if let Self::Thread(thread) = self { Some(thread.resumer()) } else { None }
    }
}

/// A running continuation's way to stop.
pub(crate) enum Suspender<'a> {
    Fibre(&'a fibre::Suspender),
    Other(&'a dyn Fn()),
}

impl Suspender<'_> {
    /// Ends the turn. It may be called from a continuation that is nested in this one.
    #[inline(always)]
    pub(crate) fn suspend(&self) {
        match self {
            Self::Fibre(suspender) => suspender.suspend(),
            Self::Other(suspend) => suspend(),
        }
    }

    /// Runs `body` between what a thread does at its start and at its end, which an OS thread does
    /// by itself.
    ///
    /// # Safety
    /// The caller must be the entry of a continuation with [`Locals::Own`], and use no thread-local
    /// of its own.
    #[inline]
    pub(crate) unsafe fn as_thread(&self, name: Option<&str>, body: impl FnOnce()) {
        let is_fibre = matches!(self, Self::Fibre(_));
        // SAFETY: the block is the fibre's own. Nothing has run with it before `body`, or borrows
        // from it afterwards.
        unsafe {
            if is_fibre && let Some(name) = name {
                fibre::name::give_to_std(name);
            }
            body();
            if is_fibre {
                fibre::destroy_locals();
            }
        }
    }
}
