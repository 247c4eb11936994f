//! The one way to call code that is not ours: executors, wakers, hooks and users' destructors.
//!
//! Such code may take any lock, sleep or panic, so the runtime never waits for it.
//!
//! - Inside a user's own call, such as a `spawn` or a `send`, it runs at once. It holds up only
//!   that caller, and parks it if it is a virtual thread.
//! - Anywhere else it is queued, and runs on a virtual thread of its own. If that cannot run
//!   either, the monitor finds it a pool thread.
//!
//! The runtime keeps each such value in a [`UserValue`], which offers no other way to use or drop
//! it.

use super::backend::VirtualThreads;
use super::raw_task::{Identity, Placement, Route, Runnable, Task, TaskQueue, Work, current};
use super::{BlockingQueue, runtime};
use crate::settings::config;
use crate::start_error::StartError;
use crate::sys::{fork, gate};
use scopeguard::defer;
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

thread_local! {
    /// Whether one of our event loops is between two turns on this thread. The thread is a user's,
    /// so its gate is open, but user code that blocked here would hold up the loop's other tasks.
    static BETWEEN_TURNS: Cell<bool> = const { Cell::new(false) };
}

/// A value whose methods and destructor are foreign code. Clones share it.
pub(crate) struct UserValue<T: Send + Sync + 'static>(Arc<Sealed<T>>);

struct Sealed<T: Send + 'static>(Option<T>);

impl<T: Send + Sync + 'static> UserValue<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Arc::new(Sealed(Some(value))))
    }

    /// Passes the value to `f`, which runs as [`call`] says.
    pub(crate) fn call(self, f: impl FnOnce(&T) + Send + 'static) {
        call(move || f(self.0.0.as_ref().expect("it is taken only on drop")));
    }
}

impl<T: Send + Sync + 'static> Clone for UserValue<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Send + 'static> Drop for Sealed<T> {
    fn drop(&mut self) {
        let value = self.0.take();
        call(move || drop(value));
    }
}

/// Runs `f` now or soon, where it may block or panic.
pub(crate) fn call(f: impl FnOnce() + Send + 'static) {
    let is_users_call = !gate::is_closed() && !BETWEEN_TURNS.get();
    if is_users_call || runtime::try_get().is_none() || fork::is_child() {
        return call_here(f);
    }
    BlockingQueue::UserCode.spawn(|| gate::opened(|| call_here(f)));
    let (stack_size, route) = (config().stack_size, Route::Static(&USER_CODE));
    // SAFETY: the work borrows nothing.
    let (_, caller) = unsafe { Task::new(Identity::INTERNAL, stack_size, route, Caller) };
    caller.schedule(Placement::Next);
}

fn call_here(f: impl FnOnce()) {
    gate::uninterrupted(|| current::outside_task(|| contain_panic(f)));
}

/// Runs `f`, and swallows any panic. The panic hook has reported it already.
pub(crate) fn contain_panic(f: impl FnOnce()) {
    if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(f)) {
        discard(payload);
    }
}

/// Even dropping a payload can panic.
fn discard(payload: Box<dyn std::any::Any + Send>) {
    panic::catch_unwind(AssertUnwindSafe(|| drop(payload))).unwrap_or_else(std::mem::forget);
}

/// Ends a task that has not started, without running it.
pub(crate) fn abandon(task: Runnable, error: StartError) {
    call(|| task.abandon(error));
}

/// Like [`abandon`], for many tasks. `end` is [`Runnable::refuse`] if they hold no slots, and
/// otherwise [`Runnable::abandon`].
pub(super) fn end_all(mut tasks: TaskQueue, error: StartError, end: fn(Runnable, StartError)) {
    let end_each = move |mut tasks: TaskQueue| {
        for task in tasks.drain() {
            end(task, error.clone());
        }
    };
    // The runtime's own tasks drop nothing of a user's, so they can end here. Ending them through
    // `call` would only spawn another such task, which could not start either.
    end_each(tasks.extract(|task| task.header().identity.is_internal()));
    if !tasks.is_empty() {
        call(move || end_each(tasks));
    }
}

/// Runs one turn for an event loop of ours. User code that the end of the turn calls is queued, so
/// that it cannot hold the loop up.
pub(crate) fn run_in_loop(task: Runnable) {
    // In a test, virtual time would move on without waiting for a queued call.
    let is_in_real_time = task.route().clock().is_none();
    let outer = BETWEEN_TURNS.replace(false);
    defer!(BETWEEN_TURNS.set(outer));
    let ended = task.run_turn();
    BETWEEN_TURNS.set(is_in_real_time);
    ended.conclude();
}

/// The work of a virtual thread that makes one queued call.
struct Caller;

impl Work for Caller {
    fn run(&self) {
        BlockingQueue::UserCode.run_one();
    }

    /// The call stays queued, where the monitor sees it.
    fn abandon(&self, _: StartError) {}
}

static USER_CODE: VirtualThreads = VirtualThreads { name: "fibreloom.user_code" };
