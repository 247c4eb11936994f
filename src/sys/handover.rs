//! Passes one value at a time to an OS thread that waits for it.

use super::{Lock, moment::Moment, parker::ThreadParker};
use std::sync::Arc;

/// Holds one value until the thread that waits for it has taken it.
pub(crate) struct Handover<T> {
    value: Lock<Option<T>>,
    parker: ThreadParker,
}

impl<T> Handover<T> {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self { value: Lock::new(None), parker: ThreadParker::new() })
    }

    pub(crate) fn put(&self, value: T) {
        *self.value.lock() = Some(value);
        self.parker.unpark();
    }

    pub(crate) fn take(&self) -> T {
        loop {
            if let Some(value) = self.value.lock().take() {
                return value;
            }
            self.parker.park(Moment::NEVER);
        }
    }
}
