//! Child processes, OS threads, signals, and the end of the process.

mod attributes;
mod child;
pub(super) mod exit;
mod exits;
mod mask;
mod signal;
pub(super) mod thread;
