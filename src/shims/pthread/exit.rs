//! Ending the process.

use super::lifecycle;
use crate::scheduler;
use crate::sys::{fork, futex, gate, glibc, thread};
use crate::thread_state::{baseline, main_mask};
use libc::{c_int, c_void};
use std::time::Duration;

/// A process ends with its last thread. The runtime's own do not count for that, and its tasks do.
fn exit_with_the_last_thread() {
    let is_over = || {
        let (created, ended) = scheduler::task_counts();
        created == ended
            && glibc::try_get().is_some_and(|glibc| glibc.thread_count() <= thread::running())
            && scheduler::task_counts().0 == created
    };
    // Twice in a row, since a thread of ours may end between the two counts.
    let mut times_over = 0;
    while times_over < 2 {
        futex::sleep(Duration::from_millis(10));
        times_over = if is_over() { times_over + 1 } else { 0 };
    }
    gate::opened(|| std::process::exit(0));
}

/// Always false, for a shim's condition.
pub(crate) fn before_thread_exit(value: *mut c_void) -> bool {
    lifecycle::note_exit(value);
    if main_mask::is_main() && scheduler::is_started() && !fork::is_child() {
        let _ = baseline::spawn_thread(c"fibreloom-exit", exit_with_the_last_thread);
    }
    false
}

shims! {
    // It is always passed on, so that no frame of ours is unwound.
    unsafe extern "C" fn pthread_exit(value: *mut c_void) where (before_thread_exit(value)) {}

    // It destroys the caller's thread-locals, of which suspended confined tasks may hold borrows.
    // So a destructor that waits must not switch to one.
    unsafe extern "C" fn exit(status: c_int) {
        std::mem::forget(gate::close());
        real::exit(status)
    }
}
