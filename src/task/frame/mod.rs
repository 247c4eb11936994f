//! What is in force where code runs.
//!
//! Read [`current`] first. Its `Frame` points to a node of the cancellation tree in [`token`], and
//! to the task-locals in [`values`]. This folder uses nothing else in `task`.

pub(super) mod current;
pub(super) mod token;
pub(super) mod values;
