//! Locks that a task can hold across a suspension. [`channel`](crate::channel) has the same types.
//!
//! Each is a channel underneath, which gives it its fair order and its cancellation.

// Read `semaphore.rs` first. This folder may use `channel`, `task` and the scheduler.
mod mutex;
mod semaphore;

pub use mutex::{Mutex, MutexGuard};
pub use semaphore::{OwnedPermit, Permit, Semaphore};
