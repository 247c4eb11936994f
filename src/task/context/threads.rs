//! Choosing what the threads are that other code starts.

use crate::dispatcher::ensure_started;
use crate::settings::Threads;
use crate::thread_state::creation::creating;

/// Runs `f` so that the threads which it starts, and those which they start, are virtual.
///
/// That goes for every way to start one: `std::thread`, a thread pool, C or C++.
/// `FIBRELOOM_THREADS=virtual` does the same for a whole program. A thread that asks for a stack of
/// its own, a scheduling policy or an affinity is still an OS thread, and so is every thread on the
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
