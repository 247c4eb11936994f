//! Child processes, OS threads, signals, and the end of the process.

mod child;
mod exit;
mod signal;
pub(super) mod thread;
