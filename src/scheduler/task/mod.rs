//! A task: its record, the right to run it, and the two sides of a turn.

pub(crate) mod current;
mod identity;
mod line;
mod park_state;
mod reason;
mod record;
mod runnable;
mod virtual_clock;
mod waker;
mod work;

pub(crate) use identity::{Identity, task_counts};
pub(crate) use line::TaskLine;
pub(crate) use reason::{Reason, Wait, WaitKind};
pub(crate) use record::{Dispatch, Header, Placement, Route, Runnable, Task, TaskQueue, TaskRef};
pub(super) use runnable::Departure;
pub(crate) use virtual_clock::VirtualClock;
pub(crate) use waker::{Notify, Waker};
pub(crate) use work::Work;
