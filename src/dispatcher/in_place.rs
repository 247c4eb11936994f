//! Running a task on the thread that starts or resumes it: Unconfined, and immediate Main.
//!
//! The outermost such call on a thread opens a queue and drains it. Calls made meanwhile only join
//! the queue, so a chain of resumes never deepens the stack.

use crate::arch;
use crate::continuation::in_place;
use crate::scheduler::quota::Client;
use crate::scheduler::{
    BlockingQueue, Dispatch, Placement, Runnable, TaskQueue, current, runtime, user_code,
};
use crate::sys::{gate, safe_point};
use crate::thread_state::rights;
use scopeguard::defer;
use std::cell::RefCell;
use std::ptr;

struct InPlaceQueue {
    /// The thread pointer that the tasks will be run with.
    host: *mut u8,
    tasks: RefCell<TaskQueue>,
}

fn open() -> *const InPlaceQueue {
    in_place::queue().cast()
}

/// Runs the task now, or as soon as the one that is running in place has suspended or ended.
pub(crate) fn run(task: Runnable) {
    let _stays_on_thread = safe_point::disable();
    // SAFETY: a queue outlives its stay in the variable, and its opener stays on this thread.
    if let Some(open) = unsafe { open().as_ref() }
        && (task.confined_to().is_none() || open.host == arch::thread_pointer())
    {
        return open.tasks.borrow_mut().push(task);
    }
    let queue = InPlaceQueue { host: arch::thread_pointer(), tasks: RefCell::default() };
    replacing_open(&queue, || {
        let mut next = Some(task);
        while let Some(task) = next {
            user_code::run_in_loop(task);
            next = queue.tasks.borrow_mut().pop();
        }
    });
}

fn replacing_open<R>(queue: *const InPlaceQueue, f: impl FnOnce() -> R) -> R {
    let outer = in_place::replace_queue(queue.cast());
    defer! {
        in_place::replace_queue(outer);
    }
    current::as_plain_thread(f)
}

/// Runs a nested event loop. Tasks that wait for the caller to suspend cannot wait that long.
pub(crate) fn pausing<R>(event_loop: impl FnOnce() -> R) -> R {
    // SAFETY: as in `run`.
    let Some(queue) = (unsafe { open().as_ref() }) else { return event_loop() };
    replacing_open(ptr::null(), || {
        let mut waiting = queue.tasks.take();
        while let Some(task) = waiting.pop() {
            task.requeue(Placement::Back);
        }
        event_loop()
    })
}

/// Runs the task in place on a pool thread, for a caller whose own thread will not do.
pub(super) fn run_elsewhere(task: Runnable) {
    BlockingQueue::Unconfined.spawn(|| gate::opened(|| run(task)));
}

pub(super) struct Unconfined {
    pub(super) name: &'static str,
}

impl Dispatch for Unconfined {
    fn name(&self) -> String {
        self.name.into()
    }

    fn dispatch(&self, task: Runnable, _: Placement) {
        // A closed gate means runtime code, such as a timer firing, which runs no tasks of its own.
        // A task that has started must not go on with the rights of whoever has woken it.
        let has_other_rights = task.has_started() && !rights::own().are_runtimes();
        if gate::blocks() || has_other_rights || !runtime::get().pool.may_run_in_place() {
            run_elsewhere(task)
        } else {
            run(task)
        }
    }

    fn dispatch_from_pool(&self, task: Runnable) -> Option<(Runnable, Client)> {
        Some((task, Client::Unconfined))
    }
}
