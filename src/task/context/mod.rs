//! Running a closure in other surroundings: on another dispatcher, on an event loop, or with other
//! task-locals or thread-locals.
//!
//! Read [`switch`] first. This folder may use all the others in `task`.

pub(super) mod carrier_locals;
pub(super) mod run_blocking;
pub(super) mod switch;
pub(super) mod task_local;
pub(super) mod threads;
