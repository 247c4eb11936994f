//! A snapshot of the runtime's counters.

use crate::dispatcher::{limited, standing_limits};
use crate::scheduler::{self, Dispatch, backend, pin, preemption, ready_wait, runtime};
use crate::settings::{Preemption, config};
use crate::{Dispatchers, continuation, fibre};
use std::sync::atomic::Ordering;
use std::time::Duration;

/// The runtime's counters. They are read one after another, so they may not quite add up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metrics {
    /// Tasks spawned since the start.
    pub tasks_spawned: u64,
    /// Tasks that have not ended, started or not.
    pub tasks_alive: u64,
    /// Those of them that are [pinned](crate::pin_to_os_thread).
    pub tasks_pinned: u64,
    /// Each function that has pinned a task since the start, and how many it has pinned.
    pub pins_by_call: Vec<(&'static str, u64)>,
    /// Virtual threads, Default, IO, and then each `limited_parallelism` view.
    pub dispatchers: Vec<DispatcherMetrics>,
    /// OS threads: the pool's, carriers among them, the monitor, and each pinned task's. On the
    /// thread back end, also each task's own.
    pub threads: usize,
    /// The most that those have ever been.
    pub peak_threads: usize,
    /// The threads that other code has started, and that were [made
    /// virtual](crate::with_virtual_threads).
    pub threads_made_virtual: u64,
    /// Those that were to be, but needed something that only an OS thread can give.
    pub threads_left_real: u64,
    /// Pool threads with nothing to do.
    pub idle_threads: usize,
    /// Tasks that have their slots, and wait for a pool thread.
    pub awaiting_thread: usize,
    /// How often a carrier has taken work from another.
    pub steals: u64,
    /// How often the monitor has given a stuck carrier's work to another thread.
    pub handoffs: u64,
    /// How often a virtual thread has been stopped to let others run.
    pub preemptions: u64,
    /// The median of how long ready virtual threads have waited for a carrier since the start. It
    /// comes from a sample of the waits, and is right to about an eighth.
    pub ready_wait_median: Duration,
    /// The time that 99% of those waits have not exceeded.
    pub ready_wait_p99: Duration,
    /// Stacks that tasks are using.
    pub stacks_in_use: usize,
    /// Free stacks that still hold memory. They give it back after a few seconds.
    pub stacks_pooled: usize,
    /// The address space of all stacks. Only the pages that have been touched are memory.
    pub stack_bytes_reserved: usize,
    /// The optimisations that have turned themselves off, because this kernel, CPU or glibc does
    /// not allow them. The manual's page on operations lists their names.
    pub optimisations_off: Vec<&'static str>,
}

/// The load of one dispatcher.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DispatcherMetrics {
    /// The name that it displays.
    pub name: String,
    /// Its slots; for virtual threads, the carriers, or the most threads that tasks may have.
    pub limit: usize,
    /// The slots in use.
    pub in_use: usize,
    /// The tasks that wait for one.
    pub queued: usize,
}

/// Reads the counters. They are all zero until the runtime has started.
///
/// ```
/// let metrics = fibreloom::diagnostics::metrics();
/// println!("{} tasks on {} threads", metrics.tasks_alive, metrics.threads);
/// ```
pub fn metrics() -> Metrics {
    let (threads_made_virtual, threads_left_real) = crate::thread_state::creation::counts();
    if !scheduler::is_started() {
        return Metrics { threads_left_real, ..Metrics::default() };
    }
    let stats = backend::stats();
    let backend::Stats { limit, running, queued, .. } = stats;
    let name = Dispatchers::virtual_threads().to_string();
    let mut dispatchers = vec![DispatcherMetrics { name, limit, in_use: running, queued }];
    let views = limited::views();
    for view in standing_limits().into_iter().chain(views.iter().map(|view| &**view)) {
        let (in_use, queued) = view.load();
        dispatchers.push(DispatcherMetrics {
            name: view.name(),
            limit: view.limit(),
            in_use,
            queued,
        });
    }
    let (tasks_spawned, tasks_ended) = scheduler::task_counts();
    let optimisations = if backend::has_carriers() {
        let lacks_preemption = config().preemption != Preemption::Off && !preemption::is_on();
        [&fibre::optimisations()[..], &[("preemption", !lacks_preemption)]].concat()
    } else {
        vec![("fibres", false)]
    };
    let (stacks_in_use, stacks_pooled, stack_bytes_reserved) = continuation::stack_usage();
    Metrics {
        tasks_spawned,
        tasks_alive: tasks_spawned.saturating_sub(tasks_ended),
        tasks_pinned: pin::tasks(),
        pins_by_call: pin::counts_by_call(),
        dispatchers,
        threads: stats.threads,
        peak_threads: stats.peak_threads,
        threads_made_virtual,
        threads_left_real,
        idle_threads: stats.idle_threads,
        awaiting_thread: stats.awaiting_thread,
        steals: stats.steals,
        handoffs: runtime::get().handoffs.load(Ordering::Relaxed),
        preemptions: preemption::count(),
        ready_wait_median: ready_wait::percentile(50),
        ready_wait_p99: ready_wait::percentile(99),
        stacks_in_use,
        stacks_pooled,
        stack_bytes_reserved,
        optimisations_off: optimisations
            .into_iter()
            .filter(|(_, is_on)| !is_on)
            .map(|(name, _)| name)
            .collect(),
    }
}

/// The threads made virtual and those left real, the peak of OS threads, the hand-offs and the
/// steals. A forked child has only the first two, since the rest are its parent's.
#[cfg(fibres)]
pub(crate) fn launchers_counts() -> [u64; 5] {
    let (made_virtual, left_real) = crate::thread_state::creation::counts();
    if !scheduler::is_started() || crate::sys::fork::is_child() {
        return [made_virtual, left_real, 0, 0, 0];
    }
    let (stats, handoffs) = (backend::stats(), runtime::get().handoffs.load(Ordering::Relaxed));
    [made_virtual, left_real, stats.peak_threads as u64, handoffs, stats.steals]
}
