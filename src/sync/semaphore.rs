//! A semaphore whose wait suspends.

use crate::channel::{Overflow, state::Channel};
use crate::scheduler::{Reason, awaiting};
use crate::task::{giving_up_after, why_given_up};
use crate::{Cancelled, WaitError};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// A fair counting semaphore whose wait suspends.
///
/// A `limited_parallelism` slot is freed at each suspension. A permit is kept until it is dropped.
pub struct Semaphore {
    /// Holds one item for each permit in use.
    in_use: Channel<()>,
}

/// One of a [`Semaphore`]'s permits, until it is dropped.
#[derive(Debug)]
#[must_use = "dropping the permit gives it back"]
pub struct Permit<'a>(&'a Semaphore);

/// Like a [`Permit`], with a share in its semaphore, so that it can move into a task.
#[derive(Debug)]
#[must_use = "dropping the permit gives it back"]
pub struct OwnedPermit(Arc<Semaphore>);

impl Semaphore {
    /// A semaphore with this many permits.
    pub const fn new(permits: usize) -> Self {
        Self { in_use: Channel::new(permits, Overflow::Suspend) }
    }

    /// Takes a permit, suspending while none is free.
    ///
    /// # Errors
    /// If the task is cancelled and would have to wait.
    pub fn acquire(&self) -> Result<Permit<'_>, Cancelled> {
        awaiting::note_own_lock(self);
        self.in_use.send((), Reason::Permit).map_err(|_| Cancelled)?;
        Ok(Permit(self))
    }

    /// Like [`acquire`](Self::acquire), for at most `limit`.
    ///
    /// # Errors
    /// Also if none is free by then.
    pub fn acquire_timeout(&self, limit: Duration) -> Result<Permit<'_>, WaitError> {
        let wait = || giving_up_after(limit, || self.acquire()).map_err(|Cancelled| why_given_up());
        self.try_acquire().map_or_else(wait, Ok)
    }

    /// Like [`acquire`](Self::acquire), for a permit that borrows nothing.
    ///
    /// ```
    /// use fibreloom::{Dispatchers, channel::Semaphore};
    ///
    /// let connections = std::sync::Arc::new(Semaphore::new(8));
    /// let permit = connections.acquire_owned()?;
    /// Dispatchers::virtual_threads().spawn(move || drop(permit)).join()?;
    /// assert_eq!(connections.available_permits(), 8);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the task is cancelled and would have to wait.
    pub fn acquire_owned(self: &Arc<Self>) -> Result<OwnedPermit, Cancelled> {
        self.acquire().map(|permit| self.own(permit))
    }

    /// Like [`try_acquire`](Self::try_acquire), for a permit that borrows nothing.
    pub fn try_acquire_owned(self: &Arc<Self>) -> Option<OwnedPermit> {
        self.try_acquire().map(|permit| self.own(permit))
    }

    fn own(self: &Arc<Self>, permit: Permit<'_>) -> OwnedPermit {
        std::mem::forget(permit);
        OwnedPermit(self.clone())
    }

    /// Takes a permit if one is free.
    pub fn try_acquire(&self) -> Option<Permit<'_>> {
        self.in_use.try_send(()).ok().map(|()| Permit(self))
    }

    /// How many permits are free.
    pub fn available_permits(&self) -> usize {
        self.in_use.capacity - self.in_use.len()
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.in_use.try_recv().expect("this permit is in use");
    }
}

impl Drop for OwnedPermit {
    fn drop(&mut self) {
        drop(Permit(&self.0));
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore").field("available_permits", &self.available_permits()).finish()
    }
}
