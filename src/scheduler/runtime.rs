//! The runtime: the state that all threads share. It is built once, on first use, and never
//! dropped.
//!
//! State that needs no settings and no system call is in plain statics beside its code instead.
//! Examples are the wait table and the monitor's tick. Shims and signal handlers can reach those
//! before the runtime exists.

use super::compute::ComputeProcessors;
use super::pool::{Pool, PoolQueue};
use super::preemption::{self, Preempter};
use super::processor::{Driver, Processor, Processors};
use super::raw_task::{Placement, Runnable};
use super::reactor::Reactor;
use super::timer::PollerDeadline;
use crate::sys::{Lock, gate, host::host_local};
use crossbeam_utils::CachePadded;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

pub(crate) struct Runtime {
    pub(super) processors: Processors<Runnable>,
    /// The preempter of each processor's carrier.
    pub(super) preempters: Box<[Lock<Option<Arc<Preempter>>>]>,
    pub(super) compute: ComputeProcessors,
    /// Whether the rescuer is ready. Until it is, no task may be preempted.
    pub(super) has_rescuer: AtomicBool,
    pub(crate) pool: Pool,
    /// On the thread back end, the tasks of Default and IO wait here and not in the pool, because
    /// each has a thread of its own.
    pub(super) own_thread_queue: Lock<PoolQueue>,
    pub(crate) reactor: Reactor,
    pub(super) poller_deadline: CachePadded<PollerDeadline>,
    /// How many threads run virtual threads, including those that have lost their processor and are
    /// still in a turn.
    pub(super) carriers: AtomicUsize,
    /// How many processors have been taken from stuck carriers.
    pub(crate) handoffs: AtomicU64,
}

static RUNTIME: OnceLock<Runtime> = OnceLock::new();

host_local! {
    /// The processor that this OS thread holds, or has lost during its present turn.
    static OWN_PROCESSOR: Option<&'static Processor<Runnable>> = None;
}

pub(super) fn build(processors: usize, reactor: Reactor, driver: Box<dyn Driver>) {
    RUNTIME.get_or_init(|| Runtime {
        processors: Processors::new(processors, driver),
        preempters: (0..processors).map(|_| Lock::new(None)).collect(),
        compute: ComputeProcessors::new(processors),
        has_rescuer: AtomicBool::new(false),
        pool: Pool::new(),
        own_thread_queue: Lock::new(PoolQueue::new()),
        reactor,
        poller_deadline: CachePadded::default(),
        carriers: AtomicUsize::new(0),
        handoffs: AtomicU64::new(0),
    });
}

#[inline]
pub(crate) fn try_get() -> Option<&'static Runtime> {
    RUNTIME.get()
}

#[inline]
pub(crate) fn get() -> &'static Runtime {
    try_get().expect("the runtime has started")
}

pub(super) fn set_own_processor(processor: Option<&'static Processor<Runnable>>) {
    OWN_PROCESSOR.replace(processor);
}

#[inline]
pub(super) fn own_processor() -> Option<&'static Processor<Runnable>> {
    OWN_PROCESSOR.get()
}

/// Whether this OS thread is the carrier of an ordinary processor.
#[inline]
pub(crate) fn is_on_carrier() -> bool {
    own_processor().is_some()
}

impl Runtime {
    /// Queues a virtual thread for a carrier. This never allocates, because the allocator's own
    /// lock may be what has woken the task.
    #[inline]
    pub(super) fn submit(&self, task: Runnable, placement: Placement) {
        // A signal's handler that woke a task here would find the local queue half changed.
        let _closed = gate::close();
        task.header().ready_wait.begin();
        if task.is_cpu_bound() && preemption::is_on() {
            return self.compute.push(task, placement);
        }
        let processors = &self.processors;
        match (own_processor(), placement) {
            (Some(own), Placement::Next) => processors.push_next(own, task),
            (Some(own), Placement::Back) => processors.push_yielded(own, task),
            (Some(own), Placement::Due | Placement::Ready) => {
                own.queue.push_cold(task, &processors.global)
            }
            (None, _) => processors.inject(task),
        }
    }

    /// Makes sure that some carrier will poll the reactor. A carrier does so by itself before it
    /// goes idle.
    pub(crate) fn ensure_poller(&self) {
        if !is_on_carrier() && !self.processors.has_poller() {
            self.processors.wake_carrier();
        }
    }
}

/// How often a processor has been handed off.
#[cfg(fibres)]
#[inline]
pub(crate) fn handoffs() -> u64 {
    try_get().map_or(0, |runtime| runtime.handoffs.load(std::sync::atomic::Ordering::Relaxed))
}
