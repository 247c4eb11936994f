//! A mutex whose wait suspends.

use crate::channel::{Overflow, state::Channel};
use crate::scheduler::{Awaited, Awaiting, Party, Reason, awaiting};
use crate::task::{giving_up_after, why_given_up};
use crate::{Cancelled, WaitError};
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// A fair mutex whose wait suspends. It is not poisoned by a panic.
///
/// Use it only to hold a lock across a suspension under a limit or on a confined dispatcher, where
/// the waiters for a `std` mutex would keep the slots that its holder needs.
pub struct Mutex<T> {
    /// Holds the value while nobody else does.
    resting: Channel<Box<T>>,
    /// Who has the guard, for a dump. It is zero if that is not known.
    holder: AtomicU64,
}

/// Access to a [`Mutex`]'s value, until it is dropped.
#[must_use = "dropping the guard unlocks the mutex"]
pub struct MutexGuard<'a, T> {
    mutex: &'a Mutex<T>,
    value: Option<Box<T>>,
}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub fn new(value: T) -> Self {
        let mutex = Self { resting: Channel::new(1, Overflow::Suspend), holder: AtomicU64::new(0) };
        drop(MutexGuard { mutex: &mutex, value: Some(Box::new(value)) });
        mutex
    }

    /// Locks it, suspending while another holds it.
    ///
    /// # Errors
    /// If the task is cancelled and would have to wait.
    pub fn lock(&self) -> Result<MutexGuard<'_, T>, Cancelled> {
        self.try_lock().map_or_else(|| self.wait(true), Ok)
    }

    /// A wait with a time limit is not endless, and so is in no deadlock.
    fn wait(&self, is_endless: bool) -> Result<MutexGuard<'_, T>, Cancelled> {
        awaiting::note_own_lock(self);
        let holder = Awaited::Mutex(self.holder.as_ptr().expose_provenance());
        let awaiting = is_endless.then(|| Awaiting::new(holder));
        let value = self.resting.recv(Reason::Permit).map_err(|_| Cancelled)?;
        drop(awaiting);
        Ok(self.guard(value))
    }

    fn guard(&self, value: Box<T>) -> MutexGuard<'_, T> {
        self.holder.store(Party::encode(awaiting::caller()), Ordering::Release);
        MutexGuard { mutex: self, value: Some(value) }
    }

    /// A guard can be sent to another task, whose use of it shows that the holder is in doubt.
    #[inline]
    fn note_use_of_guard(&self) {
        let holder = self.holder.load(Ordering::Relaxed);
        if holder != 0 && holder != Party::encode(awaiting::caller()) {
            self.holder.store(0, Ordering::Relaxed);
        }
    }

    /// Like [`lock`](Self::lock), for at most `limit`.
    ///
    /// # Errors
    /// Also if another still holds it by then.
    pub fn lock_timeout(&self, limit: Duration) -> Result<MutexGuard<'_, T>, WaitError> {
        let wait =
            || giving_up_after(limit, || self.wait(false)).map_err(|Cancelled| why_given_up());
        self.try_lock().map_or_else(wait, Ok)
    }

    /// Locks it if nobody holds it.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.resting.try_recv().ok().map(|value| self.guard(value))
    }

    /// Takes the value out.
    ///
    /// # Panics
    /// If a guard has been leaked.
    pub fn into_inner(self) -> T {
        *self.resting.try_recv().expect("a guard has been leaked")
    }
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: fmt::Debug> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Mutex").field(&self.try_lock()).finish()
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.mutex.note_use_of_guard();
        self.value.as_ref().expect("the guard has the value")
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.mutex.note_use_of_guard();
        self.value.as_mut().expect("the guard has the value")
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        if let Some(value) = self.value.take() {
            self.mutex.holder.store(0, Ordering::Release);
            self.mutex.resting.try_send(value).expect("there is room for the one value");
        }
    }
}

impl<T: fmt::Debug> fmt::Debug for MutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
