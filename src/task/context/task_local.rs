//! Values that are set for the length of a closure.

use crate::task::frame::values::{Bound, Element, Installed, Restore};
use crate::task::{MissingTaskLocal, frame::current::Frame};
use scopeguard::defer;
use std::any::{self, Any};
use std::sync::Arc;
use std::{fmt, ptr};

/// A value that is set for the length of a closure, and inherited by the tasks spawned inside it.
///
/// ```
/// use fibreloom::{Dispatchers, TaskLocal};
///
/// static REQUEST: TaskLocal<u32> = TaskLocal::new();
///
/// let task = REQUEST.scope(7, || Dispatchers::io().spawn(|| REQUEST.get()));
/// assert_eq!(task.join().unwrap(), Some(7));
/// assert_eq!(REQUEST.get(), None);
/// ```
pub struct TaskLocal<T> {
    hook: Option<fn(&T) -> Restore>,
}

impl<T: Send + Sync + 'static> TaskLocal<T> {
    /// A task-local, to keep in a `static`: its address is its identity.
    pub const fn new() -> Self {
        Self { hook: None }
    }

    /// A task-local whose value `install` mirrors into a thread-local, for code that reads that.
    ///
    /// It is installed when a scope is entered and when a task that inherits it starts, outermost
    /// first, and undone in reverse. A confined task also undoes it while it is suspended.
    pub const fn with_hook(install: fn(&T) -> Restore) -> Self {
        Self { hook: Some(install) }
    }

    fn key(&'static self) -> usize {
        ptr::from_ref(self).addr()
    }

    /// Runs `f` with this value, in place of any outer one.
    pub fn scope<R>(&'static self, value: T, f: impl FnOnce() -> R) -> R {
        let element: Arc<dyn Element> = Arc::new(Bound { value, hook: self.hook });
        Frame::with(|frame| {
            let context = frame.context.rebind(self.key(), Some(element.clone()));
            let own = Installed::default();
            let installed = frame.installed.unwrap_or(&own);
            let outer = installed.len();
            defer!(installed.truncate(outer));
            installed.push(element);
            Frame { context: &context, ..frame }.enter(f)
        })
    }

    /// Shows `f` the value in force.
    pub fn with<R>(&'static self, f: impl FnOnce(Option<&T>) -> R) -> R {
        Frame::with(|frame| {
            let entry = frame.context.entries().iter().find(|entry| entry.0 == self.key());
            let bound =
                entry.and_then(|(_, element)| (&**element as &dyn Any).downcast_ref::<Bound<T>>());
            f(bound.map(|bound| &bound.value))
        })
    }

    /// A copy of the value in force.
    pub fn get(&'static self) -> Option<T>
    where
        T: Clone,
    {
        self.with(|value| value.cloned())
    }

    /// Checks that a value is in force.
    ///
    /// # Errors
    /// If none is.
    pub fn ensure_present(&'static self) -> Result<(), MissingTaskLocal> {
        self.with(|value| value.map(drop))
            .ok_or(MissingTaskLocal { type_name: any::type_name::<T>() })
    }
}

impl<T: Send + Sync + 'static> Default for TaskLocal<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for TaskLocal<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskLocal").finish_non_exhaustive()
    }
}
