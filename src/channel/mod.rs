//! Channels, a mutex and a semaphore whose waits suspend, and can be cancelled.
//!
//! Unlike those of `std`, they free the task's thread and its `limited_parallelism` slots on every
//! dispatcher. On a plain thread they block. Items and waiters are served in order, and an item
//! that could not be sent is handed back.
//!
//! ```
//! use fibreloom::channel;
//!
//! let (sender, receiver) = channel::bounded(8);
//! let sum = fibreloom::scope(|s| {
//!     s.spawn(move || (1..=100).try_for_each(|n| sender.send(n)));
//!     receiver.iter().sum::<i32>()
//! });
//! assert_eq!(sum, 5050);
//! ```

// Read `state.rs` first. This folder may use `task` and the scheduler.
mod choice;
mod ends;
mod error;
mod exchange;
mod select;
pub(crate) mod state;

pub use crate::sync::{Mutex, MutexGuard, OwnedPermit, Permit, Semaphore};
pub use ends::{IntoIter, Receiver, Sender};
pub use error::{
    RecvError, RecvTimeoutError, SendError, SendTimeoutError, TryRecvError, TrySendError,
};
pub use select::Select;
pub use state::Overflow;

/// A channel with no buffer: a send waits for a receiver.
pub fn rendezvous<T>() -> (Sender<T>, Receiver<T>) {
    bounded(0)
}

/// A channel whose sends wait while `capacity` items are in it.
pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    with_overflow(capacity, Overflow::Suspend)
}

/// A channel whose sends never wait.
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    bounded(usize::MAX)
}

/// A channel that keeps only the latest item.
pub fn conflated<T>() -> (Sender<T>, Receiver<T>) {
    with_overflow(1, Overflow::DropOldest)
}

/// A channel with a policy for a full buffer. One that drops items holds at least one.
pub fn with_overflow<T>(capacity: usize, overflow: Overflow) -> (Sender<T>, Receiver<T>) {
    open(capacity, overflow, false)
}

/// A channel inside a flow.
pub(crate) fn internal<T>(capacity: usize, overflow: Overflow) -> (Sender<T>, Receiver<T>) {
    open(capacity, overflow, true)
}

fn open<T>(capacity: usize, overflow: Overflow, is_internal: bool) -> (Sender<T>, Receiver<T>) {
    let mut channel =
        state::Channel::new(capacity.max(usize::from(overflow != Overflow::Suspend)), overflow);
    channel.is_internal = is_internal;
    ends::pair(channel)
}
