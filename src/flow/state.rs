//! A value whose changes can be collected.

use super::Flow;
use super::change::await_change;
use crate::scheduler::WaitQueue;
use crate::{Cancelled, ensure_active};
use parking_lot::Mutex;
use std::fmt;
use std::sync::Arc;

/// A value that any number of collectors can watch. Clones share it.
///
/// A collector gets the present value, and then each one that differs from its last. A slow one
/// skips to the latest, and holds up nobody.
///
/// ```
/// use fibreloom::flow::{Flow, StateFlow};
///
/// let progress = StateFlow::new(0);
/// let updates: Flow<u32> = progress.flow();
/// let done = fibreloom::spawn(move || updates.filter(|&percent| percent == 100).first());
/// progress.set(100);
/// assert_eq!(done.join().unwrap(), Ok(Some(100)));
/// ```
pub struct StateFlow<T>(Arc<State<T>>);

struct State<T> {
    value: Mutex<Arc<T>>,
    collectors: WaitQueue,
}

impl<T: Clone + PartialEq> StateFlow<T> {
    /// A state with its first value.
    pub fn new(value: T) -> Self {
        Self(Arc::new(State { value: Mutex::new(Arc::new(value)), collectors: WaitQueue::new() }))
    }

    /// The present value.
    pub fn get(&self) -> T {
        let value = self.0.value.lock().clone();
        T::clone(&value)
    }

    /// Replaces the value, unless the new one equals it. It never suspends.
    pub fn set(&self, value: T) {
        let value = Arc::new(value);
        self.replace_if(|_| true, value);
    }

    /// Replaces the value with what `f` makes of it. If another change comes in between, `f` is
    /// called again.
    pub fn update(&self, mut f: impl FnMut(&T) -> T) {
        loop {
            let before = self.0.value.lock().clone();
            if self.replace_if(|now| Arc::ptr_eq(now, &before), Arc::new(f(&before))) {
                return;
            }
        }
    }

    /// Replaces the value if `holds` is true of the present one, and returns that answer.
    fn replace_if(&self, holds: impl FnOnce(&Arc<T>) -> bool, value: Arc<T>) -> bool {
        let mut current = self.0.value.lock();
        let holds = holds(&current);
        if holds && *current != value {
            let _previous = std::mem::replace(&mut *current, value);
            drop(current);
            self.0.collectors.wake_all(());
        }
        holds
    }

    /// The flow of its values. That never ends by itself: stop it with [`take`](Flow::take), or
    /// cancel its collector.
    pub fn flow<'a, E: From<Cancelled>>(&self) -> Flow<'a, T, E>
    where
        T: Send + Sync + 'a,
    {
        let state = self.0.clone();
        Flow::new(move |sink| {
            let mut last: Option<Arc<T>> = None;
            loop {
                ensure_active()?;
                let current = state.value.lock();
                if last.as_ref().is_some_and(|last| Arc::ptr_eq(last, &current)) {
                    await_change(&state.collectors, current)?;
                    continue;
                }
                let value = current.clone();
                drop(current);
                if last.replace(value.clone()).as_ref() != Some(&value) {
                    sink(T::clone(&value))?;
                }
            }
        })
    }
}

impl<T> Clone for StateFlow<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Clone + PartialEq + Default> Default for StateFlow<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: fmt::Debug> fmt::Debug for StateFlow<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.0.value.lock().clone();
        f.debug_tuple("StateFlow").field(&value).finish()
    }
}
