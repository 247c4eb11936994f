//! The rescuer: a thread that runs preempted tasks when no other thread can.
//!
//! An allocator that is linked into the program looks like the program's own code, so a task may be
//! preempted while it holds that allocator's lock. The runtime allocates too. So every carrier, and
//! the monitor with them, could end up waiting for a task that only they could resume.
//!
//! The rescuer exists before the first preemption, and never allocates afterwards. If the compute
//! processors make no progress, it gives each preempted task a turn. A task that calls into the
//! runtime during such a turn yields first, so the rescuer cannot get stuck there itself.

use crate::scheduler::preemption::Registration;
use crate::scheduler::raw_task::Runnable;
use crate::scheduler::runtime;
use crate::signal;
use crate::sys::{futex, moment::Moment};
use crate::thread_state::baseline;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// How long the compute processors may begin no turn. A hand-off takes less.
const PATIENCE: Duration = Duration::from_millis(100);
/// What each turn adds to a task's fair time, so that the next turn goes to another task.
const CHARGE: Duration = Duration::from_millis(2);

static IS_STARTED: AtomicBool = AtomicBool::new(false);

/// Starts the rescuer unless it has been started, and says whether it is ready.
pub(in crate::scheduler) fn ensure_ready() -> bool {
    if !IS_STARTED.swap(true, Ordering::Relaxed)
        && baseline::spawn_thread(c"fibreloom-rescue", run).is_err()
    {
        IS_STARTED.store(false, Ordering::Relaxed);
    }
    runtime::get().has_rescuer.load(Ordering::Acquire)
}

fn run() {
    let (compute, registration) = (&runtime::get().compute, Registration::for_rescuer());
    signal::host::serve_tasks();
    runtime::get().has_rescuer.store(true, Ordering::Release);
    loop {
        if compute.stats().queued == 0 {
            compute.rescuer.park(Moment::NEVER);
        }
        let turns = compute.stats().turns;
        futex::sleep(PATIENCE);
        while compute.stats().turns == turns
            && let Some(task) = compute.take(Runnable::was_preempted)
        {
            registration.preempter.begin_turn();
            registration.preempter.request();
            let ended = task.run_turn();
            signal::host::serve_tasks();
            ended.add_fair_time(CHARGE.as_nanos() as u64);
            ended.conclude();
        }
    }
}
