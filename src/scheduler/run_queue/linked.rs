//! Places for tasks that never allocate, because each task has room for one link.

use crate::sys::sync::{AtomicPtr, Ordering};
use std::cell::Cell;
use std::ptr::{self, NonNull};

/// In a queue, this holds the task behind its own. In a [`RunNext`] it holds its own task, whose
/// handle is too wide for an atomic.
pub(crate) type Link<T> = Cell<Option<T>>;

/// A unique handle to something that has room for one more such handle.
///
/// # Safety
/// `link` must always give the same link, which lives as long as the handle, stays in place when
/// the handle moves, and is used by nothing but the types in this file.
pub(crate) unsafe trait Linked: Sized + Send {
    fn link(&self) -> NonNull<Link<Self>>;
}

/// First in, first out, linked through the tasks themselves.
pub(crate) struct Fifo<T: Linked> {
    first: Option<T>,
    last: Option<NonNull<Link<T>>>,
    len: usize,
}

// SAFETY: `last` points into a task that the queue owns.
unsafe impl<T: Linked> Send for Fifo<T> {}

impl<T: Linked> Fifo<T> {
    pub(crate) const fn new() -> Self {
        Self { first: None, last: None, len: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn push(&mut self, task: T) {
        match self.last.replace(task.link()) {
            // SAFETY: the queue owns that task, so its link is alive and ours.
            Some(last) => unsafe { last.as_ref() }.set(Some(task)),
            None => self.first = Some(task),
        }
        self.len += 1;
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        let task = self.first.take()?;
        // SAFETY: we own the task, so its link is alive and ours.
        self.first = unsafe { task.link().as_ref() }.take();
        self.len -= 1;
        if self.first.is_none() {
            self.last = None;
        }
        Some(task)
    }

    /// Moves all of `other` to the back, at no cost for each.
    pub(crate) fn append(&mut self, other: &mut Self) {
        if let Some(first) = other.first.take() {
            self.push(first);
            self.last = other.last.take();
            self.len += std::mem::take(&mut other.len) - 1;
        }
    }

    /// Takes tasks from the front for as long as it is asked.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| self.pop())
    }

    /// Takes out the tasks that match.
    pub(crate) fn extract(&mut self, matches: impl Fn(&T) -> bool) -> Self {
        let (mut all, mut extracted) = (std::mem::take(self), Self::new());
        for task in all.drain() {
            if matches(&task) { extracted.push(task) } else { self.push(task) }
        }
        extracted
    }
}

impl<T: Linked> Default for Fifo<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Linked> FromIterator<T> for Fifo<T> {
    fn from_iter<I: IntoIterator<Item = T>>(tasks: I) -> Self {
        let mut queue = Self::new();
        for task in tasks {
            queue.push(task);
        }
        queue
    }
}

impl<T: Linked> Drop for Fifo<T> {
    /// Drops the tasks one by one, because dropping the whole chain would recurse.
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

/// Holds at most one task, which any thread can exchange without a lock. Dropping it leaks the
/// task.
pub(super) struct RunNext<T>(AtomicPtr<Link<T>>);

impl<T: Linked> RunNext<T> {
    pub(super) fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// Puts `task` in, and returns the one before. It is a sequentially consistent
    /// read-modify-write.
    pub(super) fn replace(&self, task: Option<T>) -> Option<T> {
        let link = task.as_ref().map_or(ptr::null_mut(), |task| task.link().as_ptr());
        // SAFETY: owning a task keeps its link alive and makes it ours. We own the new task until
        // the exchange, and the old one from then on.
        unsafe {
            if let Some(link) = link.as_ref() {
                link.set(task);
            }
            self.0.swap(link, Ordering::SeqCst).as_ref()?.take()
        }
    }

    pub(super) fn take(&self) -> Option<T> {
        if self.is_full() { self.replace(None) } else { None }
    }

    pub(super) fn is_full(&self) -> bool {
        !self.0.load(Ordering::Relaxed).is_null()
    }
}
