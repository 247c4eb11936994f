//! The last step from a dispatcher to an OS thread, on either back end.
//!
//! On fibres a carrier or a worker of the pool takes the task. On threads the task is let go on its own, and one carrier
//! only drives the timers and the reactor.

pub(super) mod threads;

use super::pool;
use super::processor::instance;
use super::quota::Client;
use super::raw_task::{Placement, Runnable};
use crate::continuation::{self, backend};
use crate::settings::{Backend, config};

/// Runs the task as a virtual thread.
#[inline]
pub(crate) fn submit(task: Runnable, placement: Placement) {
    match backend() {
        Backend::Fibres => instance::submit(task, placement),
        Backend::Threads => threads::submit(task, placement),
    }
}

/// Runs the task within the quota on the pool's threads.
#[inline]
pub(crate) fn submit_to_pool(task: Runnable, client: Client) {
    match backend() {
        Backend::Fibres => pool::submit(task, client),
        Backend::Threads => threads::submit_to_pool(task, client),
    }
}

/// Whether a virtual thread shares its OS thread, and so must not block it.
#[inline]
pub(crate) fn has_carriers() -> bool {
    backend() == Backend::Fibres
}

pub(super) fn processors_wanted() -> usize {
    if has_carriers() { config().carriers } else { 1 }
}

/// The virtual threads, and the OS threads under all tasks.
pub(crate) struct Census {
    /// How many virtual threads can run at once.
    pub(crate) limit: usize,
    pub(crate) running: usize,
    pub(crate) queued: usize,
    pub(crate) steals: u64,
    /// The pool's threads, the tasks' own, and the monitor.
    pub(crate) threads: usize,
    pub(crate) peak_threads: usize,
    pub(crate) idle_threads: usize,
    /// The tasks that have passed their limits, and have no thread.
    pub(crate) awaiting_thread: usize,
}

pub(crate) fn census() -> Census {
    let (pool_threads, idle_threads, awaiting_thread) = pool::census();
    let peak_threads = crate::sys::thread::most_running().max(pool_threads + 1);
    let (running, queued, steals) = instance::census();
    let threads = pool_threads + 1;
    let shared = Census {
        limit: config().carriers,
        running,
        queued,
        steals,
        threads,
        peak_threads,
        idle_threads,
        awaiting_thread,
    };
    if has_carriers() {
        return shared;
    }
    let ((alive, most_alive, limit), (running, refused, beyond_quota)) =
        (continuation::thread_census(), threads::census());
    Census {
        limit,
        running,
        awaiting_thread: refused + beyond_quota,
        threads: threads + alive,
        peak_threads: peak_threads + most_alive,
        ..shared
    }
}
