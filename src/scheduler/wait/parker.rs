//! The one way to wait, for tasks and plain threads alike.

use super::{deadline::Deadline, virtual_time};
use crate::scheduler::raw_task::current::{self, Current};
use crate::scheduler::raw_task::{Note, Reason, WaitKind, Waker};
use crate::scheduler::{Timer, with_timer};
use crate::sys::{moment::Moment, parker::ThreadParker, thread::KeyLocal};
use std::sync::Arc;
use std::time::Duration;

enum Sleeper {
    Task(Current),
    Thread(Arc<ThreadParker>),
}

/// The calling task or thread, about to wait.
///
/// A task waits in one of two ways. When it *suspends*, it gives up its `limited_parallelism`
/// slots. When it *blocks*, it keeps them, as an OS thread would.
pub(crate) struct Parker {
    sleeper: Sleeper,
    kind: WaitKind,
    reason: Reason,
}

impl Parker {
    /// Suspends the running task. If the caller is not a task, it blocks.
    #[inline]
    pub(crate) fn suspending(reason: Reason) -> Self {
        match current::task() {
            Some(task) => Self { sleeper: Sleeper::Task(task), kind: WaitKind::Suspending, reason },
            None => Self::blocking(reason),
        }
    }

    /// For a task that runs an event loop. It suspends, unless the task is confined to a thread:
    /// the other tasks of that thread would then run with its task-local hooks still installed.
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

    /// Waits until `is_done` returns true, and returns false if the deadline comes first. It calls
    /// `is_done` before it first parks, and after each wake.
    ///
    /// `is_done` must not wait itself, because that would use up the wake that is meant for this
    /// call.
    #[inline]
    pub(crate) fn wait(&self, deadline: Deadline, mut is_done: impl FnMut() -> bool) -> bool {
        match (&self.sleeper, deadline) {
            (Sleeper::Thread(parker), _) => block(parker, deadline.moment(), &mut is_done),
            (Sleeper::Task(task), Deadline::NEVER) => {
                until(is_done, || false, || task.park(self.kind, self.reason, false))
            }
            (Sleeper::Task(task), _) => self.wait_with_timer(task, deadline, &mut is_done),
        }
    }

    // This is not generic, or each wait in a user's program would get its own copy of the timer
    // code.
    #[inline]
    fn wait_with_timer(
        &self,
        task: &Current,
        deadline: Deadline,
        is_done: &mut dyn FnMut() -> bool,
    ) -> bool {
        if crate::sys::virtual_time::is_possible()
            && let Some(is_done) = self.wait_in_virtual_time(task, deadline, is_done)
        {
            return is_done;
        }
        with_timer(deadline, self.waker(), |timer| {
            until(is_done, || timer.has_fired(), || task.park(self.kind, self.reason, true))
        })
    }

    /// Waits with a timer on each of the deadline's clocks. It returns `None` if the wait must go
    /// on in real time, because the caller follows no virtual clock or has outlived its test.
    #[cold]
    fn wait_in_virtual_time(
        &self,
        task: &Current,
        deadline: Deadline,
        is_done: &mut dyn FnMut() -> bool,
    ) -> Option<bool> {
        virtual_time::clock()?;
        let [mut limit, pause] = deadline.split();
        if self.kind == WaitKind::Blocking && limit.has_passed() {
            // Some callers, such as `Condvar::wait_timeout_while`, wait again until the clock is
            // past their deadline. They would never stop if the clock stayed exactly on it.
            limit = Deadline::after(Duration::from_nanos(1));
        }
        let is_done = self.with_any_timer(limit, |first| {
            self.with_any_timer(pause, |second| {
                let has_expired = || [first, second].into_iter().flatten().any(Timer::has_fired);
                until(is_done, has_expired, || task.park(self.kind, self.reason, true))
            })
        });
        if is_done {
            return Some(true);
        }
        let clock = virtual_time::clock()?;
        if !limit.has_passed() {
            clock.note(Note::Polls(self.reason));
        }
        Some(false)
    }

    fn with_any_timer<R>(&self, deadline: Deadline, f: impl FnOnce(Option<&Timer<'_>>) -> R) -> R {
        match deadline {
            Deadline::NEVER => f(None),
            _ => with_timer(deadline, self.waker(), |timer| f(Some(timer))),
        }
    }

    #[inline]
    pub(crate) fn reason(&self) -> Reason {
        self.reason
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

/// The calling thread's parker. A thread keeps one parker, so that its wakers stay valid from one
/// wait to the next, as a task's do.
fn thread_parker() -> Arc<ThreadParker> {
    static PARKER: KeyLocal<Arc<ThreadParker>> = KeyLocal::new();
    let new = || Arc::new(ThreadParker::new());
    PARKER.with(new, Arc::clone).unwrap_or_else(new)
}
