//! The process's own processors, and which of them this OS thread holds.

use super::processors::{Driver, Processor, Processors};
use crate::scheduler::raw_task::{Placement, Runnable};
use crate::sys::host::host_local;
use std::sync::OnceLock;

static PROCESSORS: OnceLock<Processors<Runnable>> = OnceLock::new();

host_local! {
    static OWN: Option<&'static Processor<Runnable>> = None;
}

pub(in crate::scheduler) fn prepare(count: usize, driver: Box<dyn Driver>) {
    PROCESSORS.get_or_init(|| Processors::new(count, driver));
}

pub(in crate::scheduler) fn is_prepared() -> bool {
    PROCESSORS.get().is_some()
}

#[inline]
pub(in crate::scheduler) fn processors() -> &'static Processors<Runnable> {
    PROCESSORS.get().expect("the runtime has started")
}

pub(in crate::scheduler) fn set_own(processor: Option<&'static Processor<Runnable>>) {
    OWN.replace(processor);
}

/// The index of this OS thread's processor, or of the one that it has lost during this turn.
#[inline]
pub(in crate::scheduler) fn own_index() -> Option<usize> {
    OWN.get().map(|own| own.index)
}

/// Runs the task on a carrier. Never blocks, and never allocates.
#[inline]
pub(in crate::scheduler) fn submit(task: Runnable, placement: Placement) {
    let processors = processors();
    match (OWN.get(), placement) {
        (Some(own), Placement::Next) => processors.push_next(own, task),
        (Some(own), Placement::Back) => processors.push_yielded(own, task),
        (Some(own), Placement::Due | Placement::Ready) => {
            own.queue.push_cold(task, &processors.global)
        }
        (None, _) => processors.inject(task),
    }
}

/// The virtual threads that are running, those that wait for a turn, and the steals so far.
pub(in crate::scheduler) fn census() -> (usize, usize, u64) {
    processors().census()
}
