//! The record of one turn, and of the time since the turn before it.
//!
//! ```text
//!  since           ready              has_slot            began          ended
//!    |--- a wait ----|--- for a slot ----|--- for a thread ---|--- running ---|
//! ```
//!
//! Any of the first three parts may be empty.

use super::label::Label;
use super::profile::Spent;
use crate::scheduler::raw_task::{party::Party, reason::Reason};
use crate::sys::moment::Moment;
use std::num::NonZero;

/// What has made a task ready.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// It was ready when the recording began, or the runtime has woken it.
    Unknown,
    Spawn(Option<Party>),
    Wake(Party),
    Timer,
    Descriptor,
    Yield,
    Preemption,
    /// It has moved to another dispatcher, or to a thread of its own.
    Move,
}

/// The moments that have not yet come are [`Moment::NEVER`].
#[derive(Clone, Copy)]
pub(crate) struct Turn {
    pub(crate) task: NonZero<u64>,
    pub(crate) since: Moment,
    pub(crate) ready: Moment,
    pub(crate) has_slot: Moment,
    pub(crate) began: Moment,
    pub(crate) ended: Moment,
    /// Why the task was parked, if it was.
    pub(crate) reason: Option<Reason>,
    /// The address that it waited for, or zero.
    pub(crate) address: usize,
    pub(crate) cause: Cause,
    /// The last limit that it queued for.
    pub(crate) limit: Option<Label>,
    /// The OS thread of the turn, or zero if the task was confined or had a thread to itself.
    pub(crate) thread: u32,
}

impl Turn {
    pub(crate) fn new(task: NonZero<u64>, since: Moment) -> Self {
        Self {
            task,
            since,
            ready: Moment::NEVER,
            has_slot: Moment::NEVER,
            began: Moment::NEVER,
            ended: Moment::NEVER,
            reason: None,
            address: 0,
            cause: Cause::Unknown,
            limit: None,
            thread: 0,
        }
    }

    /// The parts before the turn, each with its start and its end.
    pub(crate) fn waits(&self) -> impl Iterator<Item = (Spent, Moment, Moment)> + use<> {
        let queued = if self.limit.is_some() { self.has_slot.min(self.began) } else { self.ready };
        let parts = [
            (self.reason.map(|reason| Spent::Waiting(reason.name())), self.since, self.ready),
            (self.limit.map(Spent::AtLimit), self.ready, queued),
            (Some(Spent::Ready), queued, self.began),
        ];
        let parts = parts.into_iter().filter(|(_, start, end)| start < end);
        parts.filter_map(|(spent, start, end)| Some((spent?, start, end)))
    }
}
