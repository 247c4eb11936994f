//! A task: its record, the right to run it, and the two sides of a turn.

pub(crate) mod current;
mod dispatch_queue;
mod header;
mod identity;
mod park_state;
mod reason;
mod runnable;
mod virtual_clock;
mod waker;
mod work;

pub(crate) use dispatch_queue::DispatchQueue;
pub(crate) use header::{Dispatch, Header, Placement, Route, Runnable, Task, TaskQueue, TaskRef};
pub(crate) use identity::{Identity, task_counts};
pub(crate) use reason::{Reason, Wait, WaitKind};
pub(super) use runnable::EndedTurn;
pub(crate) use virtual_clock::VirtualClock;
pub(crate) use waker::{Notify, PendingWake, Waker};
pub(crate) use work::Work;
