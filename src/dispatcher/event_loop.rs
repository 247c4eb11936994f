//! A dispatcher confined to the thread that opens it, for as long as that call lasts.
//!
//! Its tasks use that thread's TLS and may hold borrows of it, so the call returns only when every
//! task that has started has ended.
//!
//! ```text
//!  Open --the opener's closure returns--> Draining --no task is left--> Closed
//! ```

use super::executor::{self, Executor, Payload, Pump};
use super::{in_place, withdrawal};
use crate::arch;
use crate::scheduler::{
    Deadline, Dispatch, DispatchKind, DispatchQueue, Header, Identity, Parker, Placement, Reason,
    Route, Runnable, TaskRef, UserValue, Waker, user_code,
};
use crate::start_error::StartErrorKind;
use crate::sys::Lock;
use std::collections::BTreeMap;
use std::num::NonZero;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

/// What becomes of the tasks that remain when the opener's closure returns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Leftovers {
    Await,
    Cancel,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Open,
    Draining(Leftovers),
    Closed,
}

struct State {
    phase: Phase,
    ready: DispatchQueue,
    started: BTreeMap<NonZero<u64>, TaskRef>,
    /// The loop's thread, while it waits for a task.
    sleeper: Option<Waker>,
    job_is_posted: bool,
}

pub(crate) struct EventLoop {
    name: String,
    this: Weak<Self>,
    /// The opener's thread pointer, or zero once the loop has closed.
    host: AtomicUsize,
    /// A foreign loop that calls [`Pump::run_ready`].
    executor: Option<UserValue<Box<dyn Executor>>>,
    state: Lock<State>,
}

impl EventLoop {
    pub(crate) fn open<R>(
        name: String,
        executor: Option<Box<dyn Executor>>,
        leftovers: Leftovers,
        f: impl FnOnce(&Arc<Self>) -> R,
    ) -> R {
        let state = State {
            phase: Phase::Open,
            ready: DispatchQueue::default(),
            started: BTreeMap::new(),
            sleeper: None,
            job_is_posted: false,
        };
        let executor = executor.map(UserValue::new);
        let host = AtomicUsize::new(arch::thread_pointer().addr());
        let event_loop = Arc::new_cyclic(|this| Self {
            name,
            this: this.clone(),
            host,
            executor,
            state: Lock::new(state),
        });
        // Caught, so that the tasks left do not run on a thread that counts as panicking.
        let result = panic::catch_unwind(AssertUnwindSafe(|| f(&event_loop)));
        event_loop.drain(if result.is_ok() { leftovers } else { Leftovers::Cancel });
        result.unwrap_or_else(|payload| panic::resume_unwind(payload))
    }

    /// Whether we drive it ourselves, and not through a foreign loop.
    pub(crate) fn is_ours(&self) -> bool {
        self.executor.is_none()
    }

    pub(crate) fn route(&self) -> Route {
        Route::Shared(self.this.upgrade().expect("the loop is borrowed"))
    }

    pub(super) fn is_own_thread(&self) -> bool {
        self.host.load(Ordering::Relaxed) == arch::thread_pointer().addr()
    }

    /// Binds a task to this thread, on which the caller is about to run it.
    pub(super) fn admit(&self, task: &mut Runnable) {
        let name = &self.name;
        assert!(self.is_own_thread(), "a job of the dispatcher '{name}' was run on another thread");
        if task.confined_to().is_some() {
            return;
        }
        // SAFETY: a confined task is run only after this check, and `drain` waits for its end.
        unsafe { task.confine(0) };
        let mut state = self.state.lock();
        state.started.insert(task.task().header.identity.id, task.task().clone());
        let too_late = state.phase == Phase::Draining(Leftovers::Cancel);
        drop(state);
        if too_late {
            task.task().work.cancel();
        }
    }

    fn run_one(&self) -> bool {
        let Some(mut task) = self.state.lock().ready.pop() else { return false };
        self.admit(&mut task);
        if self.is_ours() {
            user_code::run_in_loop(task);
        } else {
            task.run();
        }
        true
    }

    /// Runs tasks until `is_done`, which must change only through them. While none is ready it
    /// waits with `parker`, which should free the slots that they may need.
    pub(crate) fn run_until(
        &self,
        parker: fn(Reason) -> Parker,
        mut is_done: impl FnMut() -> bool,
    ) {
        let mut run_ready = || loop {
            match is_done() {
                false if self.run_one() => {}
                is_done => return is_done,
            }
        };
        while !in_place::pausing(&mut run_ready) {
            let parker = parker(Reason::EventLoop);
            let previous = self.state.lock().sleeper.replace(parker.waker());
            drop(previous);
            parker.wait(Deadline::NEVER, || {
                // The task that it has seen, or that has woken it, may have been taken out again.
                let state = self.state.lock();
                let is_drained = state.phase != Phase::Open && state.started.is_empty();
                state.sleeper.is_none() || !state.ready.is_empty() || is_drained
            });
        }
    }

    fn drain(&self, leftovers: Leftovers) {
        let mut state = self.state.lock();
        state.phase = Phase::Draining(leftovers);
        let started: Vec<TaskRef> = state.started.values().cloned().collect();
        drop(state);
        if leftovers == Leftovers::Cancel {
            for task in &started {
                task.work.cancel();
            }
        }
        self.run_until(Parker::suspending_unless_confined, || {
            let mut state = self.state.lock();
            if state.started.is_empty() && state.ready.is_empty() {
                state.phase = Phase::Closed;
            }
            state.phase == Phase::Closed
        });
        self.host.store(0, Ordering::Relaxed);
        let sleeper = self.state.lock().sleeper.take();
        drop(sleeper);
    }
}

impl Pump for EventLoop {
    fn run_ready(&self) {
        let mut state = self.state.lock();
        state.job_is_posted = false;
        let ready = state.ready.len();
        drop(state);
        if ready > 0 {
            let (name, ok) = (&self.name, self.is_own_thread() && !executor::is_posting());
            assert!(
                ok,
                "a job of the dispatcher '{name}' must be queued, and run on its own thread"
            );
            in_place::pausing(|| {
                for _ in 0..ready {
                    if !self.run_one() {
                        break;
                    }
                }
            });
        }
    }

    fn job_dropped(&self) {
        self.state.lock().job_is_posted = false;
    }
}

impl Dispatch for EventLoop {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn dispatch(&self, task: Runnable, _: Placement) {
        let mut state = self.state.lock();
        if state.phase == Phase::Closed {
            drop(state);
            // The thread may be gone, and no other will do.
            let error =
                format!("the dispatcher '{}' has closed, since its loop has ended", self.name);
            task.task().work.cancel();
            return user_code::abandon(task, StartErrorKind::DispatcherClosed.error(error));
        }
        let asked = state.ready.push(task);
        let sleeper = state.sleeper.take();
        let post = state.phase == Phase::Open && !std::mem::replace(&mut state.job_is_posted, true);
        drop(state);
        withdrawal::if_asked(asked);
        if let Some(waker) = sleeper {
            waker.wake();
        }
        if post && let (Some(executor), Some(this)) = (&self.executor, self.this.upgrade()) {
            executor::post(executor, Payload::Loop(this));
        }
    }

    /// If the loop's own thread cancels a task, the loop is running and will soon come to it.
    /// Leaving the task in the queue keeps the order.
    fn take_out(&self, task: &Header) -> Option<Runnable> {
        (!self.is_own_thread()).then(|| self.state.lock().ready.take_out(task))?
    }

    fn finished(&self, task: &Identity) {
        let record = self.state.lock().started.remove(&task.id);
        drop(record);
    }

    fn kind(&self) -> DispatchKind {
        DispatchKind::Confined
    }
}
