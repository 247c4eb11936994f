//! Runs tasks on threads, and parks and wakes them.
//!
//! - A *task* is a closure with a continuation. A *turn* is its run from one resume to the next
//!   switch.
//! - A [`Runnable`] is the sole right to run a task. A [`Route`] leads it to a thread.
//! - A *processor* is the right to run virtual threads, with a run queue of its own, like Go's P.
//!   The OS thread that holds one is a *carrier*, as in Loom.
//! - The [`pool`] owns every thread but the [`monitor`].
//! - Every wait goes through a [`Parker`]. The timers, the [`reactor`] and the [`wait_table`] hold
//!   the [`Waker`]s.
//! - Code that is not ours is called only through the [`door`].

// Each module uses only those above it.
pub(crate) mod quota;

mod tick;

mod run_queue;

mod raw_task;

mod processor;

pub(crate) mod pool;

pub(crate) mod backend;

pub(crate) mod user_code;

#[cfg_attr(not(fibres), path = "reactor/portable.rs")]
pub(crate) mod reactor;

mod timer;

mod wait;

pub(crate) mod stall_hook;

mod carrier;

mod monitor;

mod start;

pub(crate) use carrier::handoffs;
pub(crate) use raw_task::{
    Dispatch, DispatchQueue, Header, Identity, Notify, Placement, Reason, Route, Runnable, Task,
    TaskQueue, TaskRef, VirtualClock, Wait, WaitKind, Waker, Work, current, task_counts,
};
pub(crate) use start::{is_started, spread_signal_mask, start, start_with};
pub(crate) use user_code::{UserValue, contain_panic};
#[cfg(fibres)]
pub(crate) use wait::offload::{offload, offload_at_once};
pub(crate) use wait::{
    Deadline, Parker, Timer, WaitQueue, Waiter, table as wait_table, with_timer,
};
