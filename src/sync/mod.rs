//! Locks that a task can hold across a suspension. Users find them in [`channel`](crate::channel).
//!
//! Each is a channel underneath, which gives it its fair order and its cancellation.

mod mutex;
mod semaphore;

pub use mutex::{Mutex, MutexGuard};
pub use semaphore::{OwnedPermit, Permit, Semaphore};
