//! Making a task, and getting its result.
//!
//! Read [`launch`] first. [`control`] runs the closure and keeps its result, and [`handle`] takes
//! that result. This folder uses `frame` and `cancel`.

mod completion;
pub(super) mod control;
mod failures;
pub(super) mod group;
pub(super) mod handle;
pub(super) mod launch;
pub(super) mod lineage;
pub(super) mod many;
mod stage;
