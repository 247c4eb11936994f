//! Finding the queue of the tasks that wait to run in place on this OS thread.
//!
//! The queue is `dispatcher/in_place.rs`'s. The pointer is here because a task that has a thread of
//! its own must use the queue of whichever thread is blocked waiting for its turn to end.

use crate::sys::host::host_local;

host_local! {
    static QUEUE: *const () = std::ptr::null();
}

/// This OS thread's queue, or null if no task is running in place.
pub(crate) fn queue() -> *const () {
    QUEUE.get()
}

/// Sets the queue, and returns the one before.
pub(crate) fn replace_queue(queue: *const ()) -> *const () {
    QUEUE.replace(queue)
}
