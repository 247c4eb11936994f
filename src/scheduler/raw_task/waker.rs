//! Ending a wait.

use super::header::{Placement, Runnable, TaskRef};
use crate::sys::fork;
use crate::sys::parker::ThreadParker;
use std::sync::Arc;

/// Runtime code to call in place of a wake. It must not block or unwind.
pub(crate) trait Notify: Send + Sync {
    fn notify(&self);
}

/// A wake that comes early is kept, and one too many is harmless.
#[derive(Clone)]
pub(crate) enum Waker {
    Task(TaskRef),
    Thread(Arc<ThreadParker>),
    Callback(Arc<dyn Notify>),
}

impl Waker {
    /// This may run other tasks, so call it with no lock held.
    #[inline]
    pub(crate) fn wake(&self) {
        self.wake_to(Placement::Next);
    }

    #[inline]
    pub(crate) fn wake_to(&self, placement: Placement) {
        match self {
            Self::Task(_) if fork::is_child() => {}
            Self::Task(task) => Runnable::wake(task, placement),
            Self::Thread(parker) => parker.unpark(),
            Self::Callback(callback) => callback.notify(),
        }
    }
}
