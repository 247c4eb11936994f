//! Ending the process.

use super::lifecycle;
use crate::scheduler;
use crate::signal::main_mask;
use crate::sys::{fork, futex, gate, glibc, thread};
use crate::thread_state::baseline;
use libc::{c_int, c_void};
use std::time::Duration;

/// After the main thread has called `pthread_exit`, a process ends with its last thread. The
/// runtime's own threads would keep it alive for ever. So this thread ends the process once they
/// are the only ones left, and every task has ended.
fn exit_with_the_last_thread() {
    let is_over = || {
        let (created, ended) = scheduler::task_counts();
        created == ended
            && glibc::try_get().is_some_and(|glibc| glibc.thread_count() <= thread::running())
            && scheduler::task_counts().0 == created
    };
    // We must see that twice in a row, because a thread of ours may end between the two counts in
    // `is_over`.
    let mut times_over = 0;
    while times_over < 2 {
        futex::sleep(Duration::from_millis(10));
        times_over = if is_over() { times_over + 1 } else { 0 };
    }
    gate::opened(|| std::process::exit(0));
}

/// Prepares for the calling thread's exit. This is a shim's condition, and always returns false so
/// that the shim jumps to libc. A shim's body would be a frame of ours for libc to unwind.
pub(crate) fn before_thread_exit(value: *mut c_void) -> bool {
    lifecycle::note_exit(value);
    // It may be a handler that exits.
    gate::jump_out_of_signal_handlers();
    if main_mask::is_main() && scheduler::is_started() && !fork::is_child() {
        if main_mask::note_exit() {
            scheduler::spread_contested_signals();
        }
        let _ = baseline::spawn_thread(c"fibreloom-exit", exit_with_the_last_thread);
    }
    false
}

shims! {

    unsafe extern "C" fn pthread_exit(value: *mut c_void) where (before_thread_exit(value)) {}

    // `exit` destroys the caller's thread-locals, and suspended confined tasks may still borrow
    // those. So a destructor that waits must block, and not switch to such a task.
    unsafe extern "C" fn exit(status: c_int) {
        gate::block_for_good();
        real::exit(status)
    }
}
