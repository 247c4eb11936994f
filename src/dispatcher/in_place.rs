//! Running a task on the thread that starts or resumes it: Unconfined, and immediate Main.
//!
//! The outermost such call on a thread opens a queue and drains it. Calls made meanwhile only join
//! the queue, so a chain of resumes never deepens the stack.

use super::builtin;
use crate::arch;
use crate::scheduler::{Dispatch, Identity, Runnable, Task, TaskQueue, Turn, Work, current, pool};
use crate::settings::{StartError, config};
use crate::sys::host::host_local;
use crate::sys::{Lock, gate};
use scopeguard::defer;
use std::cell::RefCell;
use std::{fmt, ptr};

struct Trampoline {
    /// The thread pointer that the tasks will be run with.
    host: *mut u8,
    tasks: RefCell<TaskQueue>,
}

host_local! {
    static OPEN: *const Trampoline = ptr::null();
}

/// Runs the task now, or as soon as the one that is running in place has suspended or ended.
pub(crate) fn run(task: Runnable) {
    // SAFETY: a trampoline outlives its stay in the variable, and its opener stays on this thread.
    if let Some(open) = unsafe { OPEN.get().as_ref() }
        && (task.lane().is_none() || open.host == arch::thread_pointer())
    {
        return open.tasks.borrow_mut().push(task);
    }
    let trampoline = Trampoline { host: arch::thread_pointer(), tasks: RefCell::default() };
    replacing_open(&trampoline, || {
        let mut next = Some(task);
        while let Some(task) = next {
            task.run();
            next = trampoline.tasks.borrow_mut().pop();
        }
    });
}

fn replacing_open<R>(trampoline: *const Trampoline, f: impl FnOnce() -> R) -> R {
    let outer = OPEN.replace(trampoline);
    defer! {
        OPEN.replace(outer);
    }
    current::staying_put(f)
}

/// Runs a nested event loop. Tasks that wait for the caller to suspend cannot wait that long.
pub(crate) fn pausing<R>(event_loop: impl FnOnce() -> R) -> R {
    // SAFETY: as in `run`.
    let Some(trampoline) = (unsafe { OPEN.get().as_ref() }) else { return event_loop() };
    replacing_open(ptr::null(), || {
        let mut waiting = trampoline.tasks.take();
        while let Some(task) = waiting.pop() {
            task.requeue(Turn::Last);
        }
        event_loop()
    })
}

/// Runs the task in place on a pool thread, for a caller whose own thread will not do.
pub(super) fn run_elsewhere(task: Runnable, turn: Turn) {
    let identity = Identity::new(Some("fibreloom.stray".into()), None);
    // SAFETY: the work borrows nothing.
    let (_, escort) = unsafe {
        Task::new(identity, config().stack_size, builtin::strays(), Escort(Lock::new(Some(task))))
    };
    escort.schedule(turn);
}

struct Escort(Lock<Option<Runnable>>);

impl Escort {
    fn take(&self) -> Runnable {
        self.0.lock().take().expect("the work is run or abandoned once")
    }
}

impl Work for Escort {
    fn run(&self) {
        run(self.take());
    }

    fn abandon(&self, error: StartError) {
        match self.take() {
            task if task.has_started() => pool::submit(task, Turn::Soon),
            task => task.abandon(error),
        }
    }

    fn complete(&self) {}

    fn cancel(&self) {}
}

pub(super) struct Unconfined {
    pub(super) name: &'static str,
}

impl Dispatch for Unconfined {
    fn dispatch(&self, task: Runnable, turn: Turn) {
        // A closed gate means runtime code, such as a timer firing, which runs no tasks of its own.
        if gate::is_closed() { run_elsewhere(task, turn) } else { run(task) }
    }
}

impl fmt::Display for Unconfined {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
