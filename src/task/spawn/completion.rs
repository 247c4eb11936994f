//! Waiting for a task to end. None of this depends on the type of its value, so it is compiled
//! once.

use super::control::Control;
use super::lineage::{self, SELF_WAIT};
use crate::scheduler::{Awaited, Awaiting, Deadline, Header, Parker, Reason};
use crate::task::Cancelled;
use crate::task::cancel::check::{ensure_active, note_seen_cancellation};
use crate::task::cancel::suspend::{suspend_quietly, suspend_regardless, suspend_until};
use std::pin::pin;

#[derive(Clone, Copy)]
pub(crate) struct Completion<'task> {
    pub(crate) header: &'task Header,
    pub(crate) control: &'task Control,
}

impl Completion<'_> {
    /// Fails only if the caller is cancelled before the task has its result.
    pub(crate) fn join(self) -> Result<(), Cancelled> {
        let is_complete = || self.control.is_complete();
        let waited =
            self.joining(true, |parker| suspend_quietly(parker, Deadline::NEVER, is_complete));
        // A task that has its result is about to end, and may be the very cause of the
        // cancellation.
        if waited == Some(Err(Cancelled)) && !self.control.has_result() {
            note_seen_cancellation();
            return Err(Cancelled);
        }
        self.join_regardless();
        Ok(())
    }

    pub(crate) fn join_regardless(self) {
        self.joining(true, |parker| suspend_regardless(parker, || self.control.is_complete()));
    }

    /// Fails if the caller is cancelled, even when the task has ended.
    pub(crate) fn wait(self) -> Result<(), Cancelled> {
        self.wait_for_end(true)
    }

    /// Like `wait`. If the caller has set a time limit, the wait is not endless, and so is in no
    /// deadlock.
    pub(crate) fn wait_for_end(self, is_endless: bool) -> Result<(), Cancelled> {
        self.joining(is_endless, |parker| {
            suspend_until(parker, Deadline::NEVER, || self.control.is_complete())
        });
        ensure_active()
    }

    /// Runs `wait` with the caller among the task's joiners, unless the task has ended.
    #[inline]
    fn joining<R>(self, is_endless: bool, wait: impl FnOnce(&Parker) -> R) -> Option<R> {
        if self.control.is_complete() {
            return None;
        }
        self.refuse_self_wait();
        let _awaiting = is_endless.then(|| self.note_awaited());
        let parker = Parker::suspending(Reason::Join);
        let mut joiner = pin!(self.control.joiner());
        joiner.as_mut().enqueue(parker.waker());
        Some(wait(&parker))
    }

    /// Whether the task cannot end before the caller does.
    #[inline]
    pub(crate) fn waits_for_caller(self) -> bool {
        lineage::is_inside_task(self.header.identity.id)
    }

    #[inline]
    pub(crate) fn refuse_self_wait(self) {
        assert!(!self.waits_for_caller(), "{SELF_WAIT}");
    }

    /// Tells a dump that the caller waits for this task.
    #[inline]
    pub(crate) fn note_awaited(self) -> Awaiting {
        Awaiting::new(Awaited::Task(self.header.identity.id.get()))
    }
}
