//! Tells the launcher that the counts of `--stats` may have changed. A worker process can end
//! without a chance to report them, so they are passed on as they change.

use std::sync::OnceLock;

/// It is called on the monitor and inside `pthread_create`, so it must not allocate, or take any lock but
/// the runtime's own.
pub(crate) static OBSERVER: OnceLock<fn()> = OnceLock::new();

#[inline]
pub(crate) fn notify() {
    if let Some(observer) = OBSERVER.get() {
        observer();
    }
}
