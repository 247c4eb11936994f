//! A scope whose lifetime is an object's.

use crate::Dispatcher;
use crate::task::cancel::timeout::{giving_up_after, why_given_up};
use crate::task::frame::token::Cancellable;
use crate::task::spawn::group::{FailurePolicy, Group};
use crate::task::spawn::launch::Launch;
use crate::task::spawn::lineage::{self, SELF_WAIT};
use crate::task::{Builder, CancelHandle, Cancelled, JoinHandle, WaitError};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// Owns the tasks of something that lives long, such as a service, and cancels them when dropped.
///
/// One task's panic stays in its handle, and does not disturb the others. Dropping does not wait:
/// for that, [`cancel`](Self::cancel) and then [`wait`](Self::wait).
///
/// ```
/// use fibreloom::{Dispatchers, OwnedScope, delay};
/// use std::time::Duration;
///
/// let service = OwnedScope::new(Dispatchers::virtual_threads());
/// service.spawn(|| while delay(Duration::from_secs(1)).is_ok() {});
/// service.cancel();
/// service.wait()?;
/// # Ok::<(), fibreloom::Cancelled>(())
/// ```
pub struct OwnedScope {
    group: Arc<Group>,
    dispatcher: Dispatcher,
}

impl OwnedScope {
    /// A scope whose tasks run on `dispatcher` unless told otherwise.
    pub fn new(dispatcher: Dispatcher) -> Self {
        Self { group: Arc::new(Group::new(FailurePolicy::Supervise, None)), dispatcher }
    }

    /// Runs `f` as a task of this scope. If the scope is cancelled, `f` never runs.
    #[track_caller]
    pub fn spawn<T: Send + 'static>(
        &self,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        self.spawn_on(&self.dispatcher, f)
    }

    /// Like [`spawn`](Self::spawn), on another dispatcher.
    #[track_caller]
    pub fn spawn_on<T: Send + 'static>(
        &self,
        dispatcher: &Dispatcher,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        self.spawn_with(Builder::new(), dispatcher, f)
    }

    /// Like [`spawn_on`](Self::spawn_on), with a name or a stack size.
    #[track_caller]
    pub fn spawn_with<T: Send + 'static>(
        &self,
        builder: Builder,
        dispatcher: &Dispatcher,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        // SAFETY: nothing is borrowed.
        unsafe {
            Launch::new(builder, dispatcher.route(), Some(self.group.clone())).start(|| Ok(f()))
        }
    }

    /// Cancels every task, those spawned later too.
    pub fn cancel(&self) {
        self.group.token().cancel();
    }

    /// A handle that can only cancel the scope, and may outlive it.
    pub fn cancel_handle(&self) -> CancelHandle {
        CancelHandle(self.group.clone())
    }

    /// Whether the scope has been cancelled.
    pub fn is_cancelled(&self) -> bool {
        self.group.token().is_cancelled()
    }

    /// Suspends until none of its tasks is left.
    ///
    /// # Errors
    /// If the caller is cancelled first.
    ///
    /// # Panics
    /// If the caller is one of those tasks, or a scoped child of one.
    #[track_caller]
    pub fn wait(&self) -> Result<(), Cancelled> {
        assert!(!lineage::is_inside_group(&self.group), "{SELF_WAIT}");
        self.group.wait()
    }

    /// Like [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// If the caller is cancelled first, or tasks are left by then.
    ///
    /// # Panics
    /// As `wait` does.
    pub fn wait_timeout(&self, limit: Duration) -> Result<(), WaitError> {
        assert!(!lineage::is_inside_group(&self.group), "{SELF_WAIT}");
        giving_up_after(limit, || self.group.wait_within_limit())
            .map_err(|Cancelled| why_given_up())
    }
}

impl Drop for OwnedScope {
    fn drop(&mut self) {
        self.cancel();
    }
}

impl fmt::Debug for OwnedScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("OwnedScope");
        fields
            .field("dispatcher", &self.dispatcher)
            .field("running", &self.group.running())
            .finish()
    }
}
