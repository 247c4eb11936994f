//! The work that a test has under way in real time, which virtual time does not overtake.
//!
//! Such work may in turn be waiting for virtual time, so the clock is held only for a while.

use crate::scheduler::{Reason, Runnable, TaskRef};
use crate::sys::moment::Moment;
use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZero;
use std::time::Duration;

/// How long the driver waits in real time for things outside the test.
#[derive(Clone, Copy)]
pub(super) struct Patience {
    /// For one piece of work, such as a task on another dispatcher.
    pub(super) work: Duration,
    /// For a descriptor to become ready.
    pub(super) io: Duration,
    /// Before it calls a deadlock, if it knows of nobody outside who could end that.
    pub(super) deadlock: Duration,
}

impl Patience {
    /// Sockets and locks are often silent on purpose, so they get only this share of the patience.
    pub(super) fn share_of(work: Duration) -> Duration {
        work / 10
    }
}

/// One task that may be at such work.
pub(super) struct Work {
    task: TaskRef,
    since: Moment,
    /// The address of the lock in static memory that it waits for.
    lock: Option<usize>,
}

impl Work {
    pub(super) fn new(task: TaskRef, lock: Option<usize>) -> Self {
        Self { task, since: Moment::now(), lock }
    }
}

#[derive(Default)]
pub(super) struct RealWork {
    tasks: BTreeMap<NonZero<u64>, Work>,
    /// When one was seen to have ended, unless a task has had a turn since. Its joiner may be about
    /// to wake.
    ended: Option<Moment>,
    /// The static locks that have stayed locked until the clock moved. They are taken to be the
    /// test's own, and do not hold the clock again.
    own_locks: BTreeSet<usize>,
}

pub(super) fn is_for_descriptor(reason: Reason) -> bool {
    matches!(reason, Reason::Read(_) | Reason::Write(_) | Reason::Poll)
}

pub(super) fn is_for_kernel(reason: Reason) -> bool {
    use Reason::*;
    is_for_descriptor(reason) || matches!(reason, File | FileLock | NameLookup | Process | Thread)
}

impl RealWork {
    pub(super) fn add(&mut self, work: Work) {
        if work.lock.is_none_or(|lock| !self.own_locks.contains(&lock)) {
            self.tasks.insert(work.task.header.identity.id, work);
        }
    }

    /// Forgets the task's work, and returns it.
    pub(super) fn begin_turn(&mut self, task: &TaskRef) -> Option<Work> {
        self.ended = None;
        self.tasks.remove(&task.header.identity.id)
    }

    pub(super) fn absorb(&mut self, mut other: Self) {
        self.tasks.append(&mut other.tasks);
        self.own_locks.append(&mut other.own_locks);
        self.ended = other.ended;
    }

    pub(super) fn note_clock_moved(&mut self) {
        let waits = self.tasks.extract_if(.., |_, work| work.lock.is_some());
        self.own_locks.extend(waits.filter_map(|(_, work)| work.lock));
    }

    pub(super) fn holds_clock(&mut self, patience: Patience) -> bool {
        let (now, mut is_held) = (Moment::now(), false);
        let (long, short) = (patience.work, Patience::share_of(patience.work));
        self.tasks.retain(|_, Work { task, since, lock }| {
            let Some(route) = task.header.current_route() else {
                self.ended = Some(now);
                return false;
            };
            let (limit, is_at_work) = match (Runnable::wait_of(task), route.clock()) {
                (None, _) => (long, true),
                (Some(wait), _) if is_for_descriptor(wait.reason) => (patience.io, true),
                (Some(wait), None) => (
                    long,
                    wait.is_timed || !matches!(wait.reason, Reason::Channel | Reason::Permit),
                ),
                (Some(wait), Some(_)) if is_for_kernel(wait.reason) => (long, true),
                (Some(_), Some(_)) if lock.is_some() => (short, true),
                (Some(_), Some(_)) => return false,
            };
            let is_recent = now.since(*since) < limit;
            is_held |= is_at_work && is_recent;
            is_recent || lock.is_some()
        });
        is_held || self.ended.is_some_and(|ended| now.since(ended) < short)
    }
}
