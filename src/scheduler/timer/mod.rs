//! Timers. Each processor has its own, and they never fire early. Read [`timers`] first.
//!
//! This folder only stores timers and fires them. `wait::timer` sets them, and the carriers and the
//! monitor say when to fire them.

mod poller_deadline;
mod queue;
mod timers;
mod wheel;

pub(super) use poller_deadline::PollerDeadline;
pub(super) use timers::Timers;
