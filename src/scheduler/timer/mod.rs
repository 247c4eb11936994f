//! Timers, in one queue for each processor. They never fire early.

mod alarm;
mod queue;
mod wheel;

pub(crate) use alarm::{Alarm, is_virtual};
pub(crate) use alarm::{Timeout, with_alarm};
pub(super) use alarm::{end_wait, fire_due, is_awaited, prepare, start_wait};
