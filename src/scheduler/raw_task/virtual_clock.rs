//! The way from a task's timeouts to a test dispatcher.

use std::time::Duration;

/// A clock that stands in for real time in sleeps and timeouts.
pub(crate) trait VirtualClock: Send + Sync {
    /// Sets an alarm that calls `ring`, and gives its key.
    fn set(&self, after: Duration, ring: Box<dyn FnOnce() + Send>) -> (Duration, u64);

    fn is_pending(&self, key: (Duration, u64)) -> bool;

    fn cancel(&self, key: (Duration, u64));

    /// Told of a panic in one of its tasks that nobody has joined.
    fn report(&self, failure: String);
}
