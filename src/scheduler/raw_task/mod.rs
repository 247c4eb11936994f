//! A task as the scheduler sees it: its record, the right to run it, and the two sides of a turn.
//!
//! Read [`header`] first. Then read [`runnable`], which is the host's side of a turn, and
//! [`current`], which is the task's own. [`awaiting`] and [`traced`] note what dumps and traces
//! show. This folder may use `continuation` and the run queues, and
//! knows dispatchers only as a [`Dispatch`].

pub(crate) mod awaiting;
mod cpu_usage;
pub(crate) mod current;
mod dispatch_queue;
mod header;
mod identity;
mod park_state;
mod party;
pub(crate) mod pin;
pub(crate) mod ready_wait;
mod reason;
pub(crate) mod recording;
mod route;
mod runnable;
mod traced;
mod waker;
mod work;

pub(crate) use awaiting::Awaiting;
pub(crate) use dispatch_queue::DispatchQueue;
pub(crate) use header::{
    Dispatch, DispatchKind, Header, Placement, Route, Runnable, Task, TaskQueue, TaskRef,
    VirtualClock,
};
pub(crate) use identity::{Identity, Origin, task_counts};
pub(crate) use party::{Awaited, Party};
pub(crate) use reason::{Note, Reason, Wait, WaitKind};
pub(super) use runnable::EndedTurn;
pub(crate) use waker::{Notify, PendingWake, Waker};
pub(crate) use work::Work;
