//! Runs tasks on threads, and parks and wakes them. Read [`runtime`] first, and then [`carrier`].
//!
//! - A *task* is a closure with a stack of its own. A *turn* is its run from one resume to the next
//!   switch.
//! - A [`Runnable`] is the sole right to run a task. The task's [`Route`] is its dispatcher, which
//!   finds it a thread.
//! - A *processor* is the right to run virtual threads, with its own run queue and timers, like
//!   Go's P. The OS thread that holds one is a *carrier*, as in Loom.
//! - A *CPU-bound* task computes for long between its waits. Such tasks run on the [`compute`]
//!   processors, and [`preemption`] makes them take turns there.
//! - A *slot* is one unit of a dispatcher's limit on how many of its tasks run at once.
//! - Runtime code runs with the thread-local *gate* closed, so that its libc calls never park.
//! - The [`pool`] owns every thread of the runtime's except the [`monitor`].
//! - Every wait goes through a [`Parker`], and a [`Waker`] ends it.
//! - The scheduler calls users' code, apart from tasks, only through [`user_code`].
//!
//! This folder may use `sys`, `thread_state`, `fibre`, `signal` and `continuation`.

// Each module uses only those above it.
pub(crate) mod quota;

pub(crate) mod tick;

mod run_queue;

mod raw_task;

mod timer;

mod processor;

#[cfg_attr(not(fibres), path = "preemption/portable.rs")]
pub(crate) mod preemption;

mod compute;

mod pool;

#[cfg_attr(not(fibres), path = "reactor/portable.rs")]
pub(crate) mod reactor;

pub(crate) mod runtime;

mod wait;

mod blocking;

pub(crate) mod backend;
mod pinning;
#[cfg(fibres)]
mod process_signals;
#[cfg(not(fibres))]
mod process_signals {
    pub(super) fn watch() {}
}

pub(crate) mod user_code;

pub(crate) mod stall_hook;

mod compute_carrier;

mod carrier;

mod monitor;

mod start;

pub(crate) use blocking::BlockingQueue;
#[cfg(fibres)]
pub(crate) use blocking::{offload, try_offload};
pub(crate) use pinning::pin_caller;
pub(crate) use pool::note_ring;
pub(crate) use raw_task::{
    Awaited, Awaiting, Dispatch, DispatchKind, DispatchQueue, Header, Identity, Note, Notify,
    Origin, Party, Placement, Reason, Route, Runnable, Task, TaskQueue, TaskRef, VirtualClock,
    Wait, WaitKind, Waker, Work, awaiting, current, pin, ready_wait, recording, task_counts,
};
pub(crate) use start::{is_started, spread_contested_signals, start, start_with};
pub(crate) use user_code::{UserValue, contain_panic};
pub(crate) use wait::{
    Deadline, Parker, Timer, WaitQueue, Waiter, table as wait_table, virtual_time, with_timer,
};
