//! The loop of a compute processor's carrier.

use super::preemption::Registration;
use super::quota::Client;
use super::{runtime, stall_hook};
use std::sync::atomic::Ordering;

/// Runs CPU-bound tasks on the compute processor with this index, until that is handed off.
pub(super) fn carry(index: usize) {
    let runtime = runtime::get();
    let (compute, registration) = (&runtime.compute, Registration::for_carrier());
    *compute.preempters[index].lock() = Some(registration.preempter.clone());
    runtime.carriers.fetch_add(1, Ordering::Relaxed);
    let mut has_processor = true;
    while has_processor {
        let (task, turn) = compute.next_task(index);
        task.header().ready_wait.end();
        registration.preempter.begin_turn();
        let (used_before, began) = (task.header().cpu_usage.total(), stall_hook::start_timing());
        let ended = task.run_turn();
        // Time that no other task has waited for is not held against this one.
        let used = ended.header().cpu_usage.total() - used_before;
        ended.add_fair_time(used.min(compute.crowded_for().as_nanos() as u64));
        has_processor = compute.end_turn(index, turn);
        if let Some(ended) = stall_hook::check(ended, began) {
            ended.conclude();
        }
    }
    runtime.carriers.fetch_sub(1, Ordering::Relaxed);
}

/// Starts a carrier for a processor that has been reserved. It returns false if no thread can be
/// had.
pub(super) fn start(index: usize) -> bool {
    runtime::get().pool.spawn(Client::ComputeCarriers, carry, index)
}
