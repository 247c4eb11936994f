//! The last step from a dispatcher to an OS thread, on either back end. Read this file first.
//!
//! On the fibre back end, a carrier or a pool worker runs the task. On the [thread back
//! end](threads) each task has an OS thread of its own, and one carrier only polls the timers and
//! the reactor. A pinned task has its own thread on both.

pub(super) mod threads;

use super::quota::Client;
use super::raw_task::{Dispatch, DispatchKind, Placement, Runnable, pin};
use super::runtime;
use crate::continuation::{self, backend};
use crate::settings::{Backend, config};
use std::sync::atomic::Ordering;

/// The dispatcher whose tasks are virtual threads.
pub(crate) struct VirtualThreads {
    pub(super) name: &'static str,
}

pub(crate) static VIRTUAL_THREADS: VirtualThreads =
    VirtualThreads { name: "Dispatchers.VirtualThreads" };

impl Dispatch for VirtualThreads {
    fn name(&self) -> String {
        self.name.into()
    }

    fn dispatch(&self, task: Runnable, placement: Placement) {
        if has_own_thread(&task) {
            threads::submit(task, placement)
        } else {
            runtime::get().submit(task, placement)
        }
    }

    fn kind(&self) -> DispatchKind {
        if has_carriers() { DispatchKind::Parking } else { DispatchKind::Blocking }
    }
}

/// Runs the task within the quota on the pool's threads.
pub(crate) fn submit_to_pool(task: Runnable, client: Client) {
    if has_own_thread(&task) {
        threads::submit_to_pool(task, client)
    } else {
        runtime::get().pool.submit(task, client)
    }
}

#[inline]
fn has_own_thread(task: &Runnable) -> bool {
    !has_carriers() || task.header().pinned_thread().is_some()
}

/// Whether a virtual thread shares its OS thread, and so must not block it.
pub(crate) fn has_carriers() -> bool {
    backend() == Backend::Fibres
}

pub(super) fn processors_wanted() -> usize {
    if has_carriers() { config().carriers } else { 1 }
}

/// Counts of the virtual threads, and of the OS threads under all tasks.
pub(crate) struct Stats {
    /// How many virtual threads can run at once.
    pub(crate) limit: usize,
    pub(crate) running: usize,
    pub(crate) queued: usize,
    pub(crate) steals: u64,
    /// The pool's threads, the tasks' own, the monitor and the rescuer.
    pub(crate) threads: usize,
    pub(crate) peak_threads: usize,
    pub(crate) idle_threads: usize,
    /// The tasks that have passed their limits, and have no thread.
    pub(crate) awaiting_thread: usize,
}

pub(crate) fn stats() -> Stats {
    let (pool_threads, idle_threads, awaiting_thread) = runtime::get().pool.stats();
    let peak_threads = crate::sys::thread::most_running().max(pool_threads + 1);
    let (running, queued, steals) = runtime::get().processors.stats();
    let compute = runtime::get().compute.stats();
    let (running, queued) = (running + compute.awake, queued + compute.queued);
    let threads = pool_threads
        + pin::threads()
        + 1
        + usize::from(runtime::get().has_rescuer.load(Ordering::Acquire));
    let shared = Stats {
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
        (continuation::thread_stats(), threads::stats());
    Stats {
        limit,
        running,
        awaiting_thread: refused + beyond_quota,
        threads: threads + alive,
        peak_threads: peak_threads + most_alive,
        ..shared
    }
}
