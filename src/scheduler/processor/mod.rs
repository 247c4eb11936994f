//! Processors: how a carrier finds a task, goes idle, and is woken. Read [`processors`] first.
//!
//! These files are generic over the task, so that `tests/models` can compile them as they are. They
//! may use the run queues, and reach the reactor and the monitor only through a [`Driver`].

mod idle;
mod processors;
mod search;
mod state;

pub(super) use processors::{Driver, PollLimit, Processor, Processors};
pub(super) use search::Search;
pub(super) use state::{Phase, TurnId};
