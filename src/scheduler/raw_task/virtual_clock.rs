//! How the scheduler reaches a test dispatcher's clock, without depending on that dispatcher.

use std::time::Duration;

/// A clock that stands in for real time in sleeps and timeouts.
pub(crate) trait VirtualClock: Send + Sync {
    /// The virtual time since the test began.
    fn now(&self) -> Duration;
    /// Sets a timer that calls `fire` at the virtual time `at`, and gives the timer's key.
    fn set(&self, at: Duration, fire: Box<dyn FnOnce() + Send>) -> (Duration, u64);

    fn is_pending(&self, key: (Duration, u64)) -> bool;

    fn cancel(&self, key: (Duration, u64));

    /// Records that one of the test's tasks has panicked, and that nobody has joined it.
    fn report(&self, failure: String);
}
