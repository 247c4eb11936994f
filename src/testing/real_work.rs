//! The work that a test has under way in real time, which virtual time does not overtake.
//!
//! Such work may in turn be waiting for virtual time, so the clock is held only for a while.

use crate::scheduler::{Reason, Runnable, TaskRef};
use crate::sys::moment::Moment;
use std::collections::BTreeMap;
use std::num::NonZero;
use std::time::Duration;

/// A socket is often silent on purpose, so it gets only this fraction of the patience.
const SOCKETS_SHARE: u32 = 10;

/// The tasks that may be at such work, and since when.
#[derive(Default)]
pub(super) struct RealWork {
    tasks: BTreeMap<NonZero<u64>, (TaskRef, Moment)>,
    /// When one was seen to have ended, unless a task has had a turn since. Its joiner may be about
    /// to wake.
    ended: Option<Moment>,
}

pub(super) fn is_for_kernel(reason: Reason) -> bool {
    use Reason::*;
    matches!(reason, Read(_) | Write(_) | Poll | File | FileLock | NameLookup | Process | Thread)
}

impl RealWork {
    pub(super) fn add(&mut self, task: TaskRef) {
        self.tasks.insert(task.header.identity.id, (task, Moment::now()));
    }

    pub(super) fn has_turn(&mut self, task: &TaskRef) {
        self.tasks.remove(&task.header.identity.id);
        self.ended = None;
    }

    pub(super) fn absorb(&mut self, mut other: Self) {
        self.tasks.append(&mut other.tasks);
        self.ended = other.ended;
    }

    pub(super) fn holds_clock(&mut self, limit: Duration) -> bool {
        let (now, mut is_held) = (Moment::now(), false);
        self.tasks.retain(|_, (task, since)| {
            let Some(route) = task.header.current_route() else {
                self.ended = Some(now);
                return false;
            };
            let (limit, is_at_work) = match (Runnable::wait_of(task), route.clock()) {
                (None, _) => (limit, true),
                (Some(wait), _)
                    if matches!(wait.reason, Reason::Read(_) | Reason::Write(_) | Reason::Poll) =>
                {
                    (limit / SOCKETS_SHARE, true)
                }
                (Some(wait), None) => (
                    limit,
                    wait.is_timed || !matches!(wait.reason, Reason::Channel | Reason::Permit),
                ),
                (Some(wait), Some(_)) if is_for_kernel(wait.reason) => (limit, true),
                (Some(_), Some(_)) => return false,
            };
            let is_recent = now.since(*since) < limit;
            is_held |= is_at_work && is_recent;
            is_recent
        });
        is_held || self.ended.is_some_and(|ended| now.since(ended) < limit / SOCKETS_SHARE)
    }
}
