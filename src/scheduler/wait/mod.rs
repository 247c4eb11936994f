//! How a task or a plain thread waits. Read [`parker`] first: every wait ends up there.
//!
//! A waiter leaves its waker in a [`queue`], in the [`table`] or with a [`timer`], and then parks
//! until its condition holds or its [`deadline`] passes. In a test, that may be in
//! [`virtual_time`].

mod deadline;
mod parker;
mod queue;
pub(crate) mod table;
mod timer;
pub(crate) mod virtual_time;

pub(crate) use deadline::Deadline;
pub(crate) use parker::Parker;
pub(crate) use queue::{WaitQueue, Waiter};
pub(crate) use timer::{Timer, with_timer};
