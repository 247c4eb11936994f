//! The monitor's retries at starting threads that the OS has refused. If no thread can be had for
//! two seconds, the tasks that wait for one end with an error.

use crate::scheduler::backend::threads;
use crate::scheduler::pool::Shortage;
use crate::scheduler::processor::Phase;
use crate::scheduler::raw_task::{Runnable, TaskQueue};
use crate::scheduler::runtime::Runtime;
use crate::scheduler::{BlockingQueue, carrier, compute_carrier, runtime, user_code};
use crate::start_error::StartErrorKind;
use crate::sys::{moment::Moment, thread::THREAD_LIMITS};
use std::sync::atomic::Ordering;
use std::time::Duration;

/// How long tasks wait, while the OS allows no thread that could run them, before they fail.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// The compute processors get new threads only until there are this many more carriers than cores.
/// Beyond that they get the threads of idle ordinary carriers.
const EXTRA_CARRIERS: usize = 3;

#[derive(Default)]
pub(super) struct ThreadSupply {
    has_had_carrier: bool,
    no_carrier_since: Option<Moment>,
    no_worker_since: Option<Moment>,
}

impl ThreadSupply {
    /// Starts the workers and helpers that are missing. It returns true if some still are.
    pub(super) fn tick(&mut self, now: Moment) -> bool {
        let pool = &runtime::get().pool;
        let (jobs_wait, shortage) =
            (BlockingQueue::grow_stalled(now), pool.start_missing_workers());
        if has_waited_too_long(&mut self.no_worker_since, shortage == Shortage::Total, now) {
            for tasks in pool.take_unstarted() {
                fail_for_lack_of_threads(tasks);
            }
        }
        serve_task_threads() || jobs_wait || shortage != Shortage::None
    }

    /// Starts a carrier for each processor that has work and no thread (`Wanted`). With `retry`, it
    /// also tries again where the OS has refused one before (`Refused`).
    pub(super) fn start_carriers(&mut self, now: Moment, retry: bool) {
        let (processors, mut refused) = (&runtime::get().processors, false);
        for processor in &processors.all {
            let phase = processor.state.phase();
            if matches!(phase, Phase::Wanted | Phase::Refused) {
                let started = (retry || phase == Phase::Wanted)
                    && processors.start_carrier(processor, || carrier::start(processor.index));
                self.has_had_carrier |= started;
                refused |= !started;
            }
        }
        if has_waited_too_long(&mut self.no_carrier_since, refused && !self.has_had_carrier, now) {
            fail_for_lack_of_threads(processors.global.take_new());
            // The monitor normally runs no user's code. But here no other thread can tell the
            // tasks' joiners, and there is no carrier for the monitor to watch meanwhile.
            while BlockingQueue::UserCode.run_one() {}
        }
        start_compute_carriers();
    }
}

/// Gets the compute processors the carriers that their queue needs.
fn start_compute_carriers() {
    let Runtime { processors, compute, .. } = runtime::get();
    let has_room = || {
        processors.carrier_count() + compute.stats().carriers
            < processors.all.len() + EXTRA_CARRIERS
    };
    while has_room()
        && let Some(index) = compute.reserve()
    {
        if !compute_carrier::start(index) {
            compute.unreserve(index);
            break;
        }
    }
    let stats = compute.stats();
    compute.wants_idle_carriers.store(stats.lacks_carrier, Ordering::Relaxed);
    if stats.lacks_carrier && processors.idle_count() > 1 {
        processors.unpark_idle();
    }
    // Where no thread can be had, the ordinary carriers run these tasks too.
    while stats.carriers == 0
        && let Some(task) = compute.take(|_| true)
    {
        processors.inject(task);
    }
}

/// On the thread back end, where each task is an OS thread, this starts the tasks that wait for
/// their thread, or ends them with an error. It gives true if some still wait.
///
/// The tasks' threads may have used up the OS's limit, so that no helper can start. Then the
/// monitor runs the helper's jobs itself, although they run users' code.
fn serve_task_threads() -> bool {
    for exits in [BlockingQueue::ThreadExits, BlockingQueue::PinnedExits] {
        while exits.is_unserved() && exits.run_one() {}
    }
    let any_waits = threads::start_waiting(user_code::abandon);
    if any_waits && let Some((tasks, error)) = threads::take_refused(LONGEST_WAIT) {
        user_code::end_all(tasks, error, Runnable::refuse);
    }
    let is_desperate = || any_waits && threads::is_refused(LONGEST_WAIT);
    while is_desperate()
        && BlockingQueue::UserCode.is_unserved()
        && BlockingQueue::UserCode.run_one()
    {}
    any_waits
}

/// Whether `lacking` has held for longer than [`LONGEST_WAIT`].
fn has_waited_too_long(since: &mut Option<Moment>, lacking: bool, now: Moment) -> bool {
    *since = lacking.then(|| since.unwrap_or(now));
    since.is_some_and(|since| now.since(since) > LONGEST_WAIT)
}

/// Ends tasks that hold their slots and will never get a thread, with an error for their joiners.
fn fail_for_lack_of_threads(tasks: TaskQueue) {
    user_code::end_all(
        tasks,
        StartErrorKind::OutOfThreads
            .error(format!("no thread could be started to run it; {THREAD_LIMITS}")),
        Runnable::abandon,
    );
}
