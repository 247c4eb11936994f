//! Timers, in one queue for each processor. They never fire early.

mod alarm;
mod queue;
mod wheel;

pub(super) use alarm::while_set;
pub(super) use alarm::{end_wait, fire_due, is_awaited, prepare, start_wait};
