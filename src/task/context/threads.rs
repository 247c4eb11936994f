//! Choosing between a virtual thread and an OS thread, for the caller and for the threads that
//! other code starts.

use crate::dispatcher::ensure_started;
use crate::scheduler;
use crate::settings::Threads;
use crate::start_error::StartError;
use crate::thread_state::creation::creating;

/// Runs `f` so that the threads which it starts, and those which they start, are virtual.
///
/// That goes for every way to start one: `std::thread`, a thread pool, C or C++.
/// `FIBRELOOM_THREADS=virtual` does the same for a whole program. A thread that asks for a stack of
/// its own, a scheduling policy or an affinity is still an OS thread. So is one whose creator has
/// [other rights](crate::manual::state) than the runtime's threads, and every thread on the
/// [thread back end](crate::Backend::Threads).
///
/// ```
/// use std::{thread, time::Duration};
///
/// fibreloom::with_virtual_threads(|| {
///     let threads = Vec::from_iter((0..1000).map(|_| thread::spawn(|| thread::sleep(Duration::from_millis(100)))));
///     threads.into_iter().for_each(|thread| thread.join().unwrap());
/// });
/// ```
///
/// # Panics
/// If the runtime cannot start.
#[track_caller]
pub fn with_virtual_threads<T>(f: impl FnOnce() -> T) -> T {
    ensure_started();
    creating(Threads::Virtual, f)
}

/// Runs `f` so that the threads which it starts, and those which they start, are OS threads. It is
/// the way out of [`with_virtual_threads`], for a library that needs the kernel to know its
/// threads.
pub fn with_os_threads<T>(f: impl FnOnce() -> T) -> T {
    creating(Threads::Os, f)
}

/// Gives the calling task an OS thread to itself, which ends with the task. It is like Go's
/// `LockOSThread`, but cannot be undone.
///
/// Call it before code that needs the kernel to know its thread, such as an OpenGL context or an
/// inline system call that enters a sandbox. The [calls that libc makes](crate::manual::state) for
/// such things pin the task by themselves.
///
/// A pinned task's blocking calls block its thread, and the threads that it starts are OS threads.
/// Its dispatcher's limits, its cancellation and its handle work as before. The tasks that it
/// spawns are not pinned, and have the runtime's rights and not its own.
///
/// On a plain thread this does nothing. A confined task shares its thread with the other tasks of
/// its dispatcher, and goes on doing so.
///
/// ```
/// let task = fibreloom::spawn(|| {
///     fibreloom::pin_to_os_thread()?;
///     Ok::<_, fibreloom::StartError>(fibreloom::diagnostics::metrics().tasks_pinned)
/// });
/// assert_eq!(task.join().unwrap()?, 1);
/// # Ok::<(), fibreloom::StartError>(())
/// ```
///
/// # Errors
/// If the OS refuses a thread, or if the caller cannot leave the thread that it is on, as inside
/// [`with_carrier_locals`](crate::with_carrier_locals). The task then goes on as it was.
pub fn pin_to_os_thread() -> Result<(), StartError> {
    scheduler::pin_caller("pin_to_os_thread")
}
