//! Dispatching to a foreign executor.

use super::in_place;
use crate::scheduler::{Dispatch, DispatchKind, Placement, Runnable, UserValue};
use crate::sys::gate;
use scopeguard::defer;
use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

/// A foreign thread pool or event loop, for [`Dispatcher::from_executor`] and
/// [`Dispatcher::hosted`]. Any `Fn(Job)` is one.
///
/// [`Dispatcher::from_executor`]: crate::Dispatcher::from_executor
/// [`Dispatcher::hosted`]: crate::Dispatcher::hosted
pub trait Executor: Send + Sync + 'static {
    /// Queues the job, to be [`run`](Job::run) after this call, or drops it to reject it.
    ///
    /// It is called from any thread or task, and may take locks. The job's task waits meanwhile.
    fn execute(&self, job: Job);
}

impl<F: Fn(Job) + Send + Sync + 'static> Executor for F {
    fn execute(&self, job: Job) {
        self(job);
    }
}

/// A piece of work for an [`Executor`].
///
/// If a pool drops it, its task is cancelled and runs on a thread of the runtime's, so that it can
/// clean up. If a hosted loop drops it, its tasks wait for the next job, or for the loop's end.
pub struct Job(Option<Payload>);

pub(super) enum Payload {
    Turn(Runnable),
    Loop(Arc<dyn Pump>),
}

/// The way back from a job to the hosted loop that has posted it.
pub(super) trait Pump: Send + Sync {
    /// Runs the tasks that are ready now, and leaves later ones for the next job.
    fn run_ready(&self);

    fn job_dropped(&self);
}

// SAFETY: a shared `Job` gives access to nothing.
unsafe impl Sync for Job {}

impl Job {
    /// Does the work, which may call [`execute`](Executor::execute) for the next job. A panic in a
    /// task ends only that task.
    ///
    /// # Panics
    /// If the job is for a hosted loop that is still running, and this is not that loop's thread.
    pub fn run(mut self) {
        match self.0.take() {
            Some(Payload::Turn(task)) if is_posting() => in_place::run_elsewhere(task),
            Some(Payload::Turn(task)) => task.run(),
            Some(Payload::Loop(event_loop)) => event_loop.run_ready(),
            None => {}
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        match self.0.take() {
            Some(Payload::Turn(task)) => reject(task),
            Some(Payload::Loop(event_loop)) => event_loop.job_dropped(),
            None => {}
        }
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").finish_non_exhaustive()
    }
}

/// Cancels a task whose dispatcher has gone, and lets it clean up. It must not be confined.
fn reject(task: Runnable) {
    task.task().work.cancel();
    in_place::run_elsewhere(task);
}

thread_local!(static POSTING: Cell<bool> = const { Cell::new(false) });

/// Whether the caller is inside `execute` or the runtime's own code, neither of which may run a
/// task.
pub(super) fn is_posting() -> bool {
    POSTING.get() || gate::is_closed()
}

/// An executor that panics has dropped the job, which is a rejection.
pub(super) fn post(executor: &UserValue<Box<dyn Executor>>, payload: Payload) {
    let job = Job(Some(payload));
    executor.clone().call(|executor| {
        let outer = POSTING.replace(true);
        defer!(POSTING.set(outer));
        executor.execute(job);
    });
}

pub(super) struct OverExecutor {
    pub(super) name: String,
    pub(super) executor: UserValue<Box<dyn Executor>>,
}

impl Dispatch for OverExecutor {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn dispatch(&self, task: Runnable, _: Placement) {
        post(&self.executor, Payload::Turn(task));
    }

    fn kind(&self) -> DispatchKind {
        DispatchKind::Confined
    }
}
