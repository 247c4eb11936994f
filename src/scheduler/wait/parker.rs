//! The one way to wait, for tasks and plain threads alike.

use crate::scheduler::raw_task::current::{self, Current};
use crate::scheduler::raw_task::{Reason, WaitKind, Waker};
use crate::scheduler::timer::{self, Timeout};
use crate::sys::moment::Moment;
use crate::sys::parker::ThreadParker;
use crate::sys::thread::KeyLocal;
use std::sync::Arc;

enum Sleeper {
    Task(Current),
    Thread(Arc<ThreadParker>),
}

/// The caller, about to wait.
pub(crate) struct Parker {
    sleeper: Sleeper,
    kind: WaitKind,
    reason: Reason,
}

impl Parker {
    /// Suspends the running task. Where there is none to suspend, it blocks.
    #[inline]
    pub(crate) fn suspending(reason: Reason) -> Self {
        match current::task() {
            Some(task) => Self { sleeper: Sleeper::Task(task), kind: WaitKind::Suspending, reason },
            None => Self::blocking(reason),
        }
    }

    /// For a task that drives others: suspends it, unless that would show its hooks to its neighbours.
    pub(crate) fn suspending_unless_confined(reason: Reason) -> Self {
        let is_confined = current::task().is_some_and(Current::is_confined);
        if is_confined { Self::blocking(reason) } else { Self::suspending(reason) }
    }

    /// Parks a virtual thread, or blocks the OS thread.
    #[inline]
    pub(crate) fn blocking(reason: Reason) -> Self {
        let task = current::virtual_thread();
        let sleeper = task.map_or_else(|| Sleeper::Thread(thread_parker()), Sleeper::Task);
        Self { sleeper, kind: WaitKind::Blocking, reason }
    }

    #[inline]
    pub(crate) fn suspends_task(&self) -> bool {
        self.kind == WaitKind::Suspending
    }

    #[inline]
    pub(crate) fn waker(&self) -> Waker {
        match &self.sleeper {
            Sleeper::Task(task) => Waker::Task(task.to_task_ref()),
            Sleeper::Thread(parker) => Waker::Thread(parker.clone()),
        }
    }

    /// Waits until `is_done`, which is asked first and after each wake. False if time ran out.
    ///
    /// `is_done` must not itself wait, for it would use up the wake that is meant for this call.
    #[inline]
    pub(crate) fn wait(&self, timeout: Timeout, mut is_done: impl FnMut() -> bool) -> bool {
        match (&self.sleeper, timeout) {
            (Sleeper::Thread(parker), _) => block(parker, timeout.deadline(), &mut is_done),
            (Sleeper::Task(task), Timeout::NEVER) => {
                until(is_done, || false, || task.park(self.kind, self.reason, false))
            }
            (Sleeper::Task(task), _) => self.wait_with_alarm(task, timeout, &mut is_done),
        }
    }

    // Not generic, or each wait in a user's program would be compiled with timers of its own.
    #[inline]
    fn wait_with_alarm(
        &self,
        task: &Current,
        timeout: Timeout,
        is_done: &mut dyn FnMut() -> bool,
    ) -> bool {
        timer::with_alarm(timeout, self.waker(), |alarm| {
            until(is_done, || alarm.has_fired(), || task.park(self.kind, self.reason, true))
        })
    }

    /// Waits for the time to run out.
    pub(crate) fn sleep(&self, timeout: Timeout) {
        self.wait(timeout, || false);
    }
}

#[inline]
fn until(
    mut is_done: impl FnMut() -> bool,
    has_expired: impl Fn() -> bool,
    park: impl Fn(),
) -> bool {
    while !is_done() {
        if has_expired() {
            return false;
        }
        park();
    }
    true
}

fn block(parker: &ThreadParker, deadline: Moment, is_done: &mut dyn FnMut() -> bool) -> bool {
    until(is_done, || deadline.has_passed(), || parker.park(deadline))
}

fn thread_parker() -> Arc<ThreadParker> {
    let new = || Arc::new(ThreadParker::new());
    static PARKER: KeyLocal<Arc<ThreadParker>> = KeyLocal::new();
    PARKER.with(new, Arc::clone).unwrap_or_else(new)
}
