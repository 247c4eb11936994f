//! A queue that a cancelled task can leave from the middle.
//!
//! Whether a task may be taken out, which it tells through its `Withdrawal`:
//!
//! ```text
//!  Barred --the task, or its spawner--> Allowed --whoever cancels it--> Asked
//!     ^------------------- the task, when it gets a turn ----------------'
//! ```
//!
//! Whoever asks then looks in each line on the task's way, innermost first. A task that joins a
//! line after that look sees, through the line's lock, that it has been asked.

use super::header::{Header, Runnable, TaskRef};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU64, Ordering, fence};

#[derive(Clone, Copy)]
enum Withdrawal {
    Barred,
    Allowed,
    Asked,
}

impl Header {
    #[inline]
    pub(crate) fn allow_withdrawal(&self) {
        self.withdrawal.store(Withdrawal::Allowed as u8, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn bar_withdrawal(&self) {
        self.withdrawal.store(Withdrawal::Barred as u8, Ordering::Relaxed);
    }

    /// True if the caller is now to look for the task.
    pub(crate) fn ask_to_withdraw(&self) -> bool {
        fence(Ordering::SeqCst);
        let (allowed, asked) = (Withdrawal::Allowed as u8, Withdrawal::Asked as u8);
        self.withdrawal
            .compare_exchange(allowed, asked, Ordering::Relaxed, Ordering::Relaxed)
            .is_ok()
    }

    #[inline]
    fn is_asked_to_withdraw(&self) -> bool {
        self.withdrawal.load(Ordering::Relaxed) == Withdrawal::Asked as u8
    }
}

/// First in, first out, linked both ways through the tasks themselves. Only the first task's link
/// backwards may be stale.
pub(crate) struct DispatchQueue {
    id: u64,
    first: Option<Runnable>,
    last: Option<NonNull<Header>>,
    len: usize,
}

const NO_LINE: u64 = 0;

// SAFETY: `last` points into a task that the line owns.
unsafe impl Send for DispatchQueue {}

impl DispatchQueue {
    pub(crate) fn id(&self) -> u64 {
        self.id
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Gives the task if it has been asked to withdraw, which the caller must see to once its lock
    /// is free.
    #[inline]
    #[must_use]
    pub(crate) fn push(&mut self, task: Runnable) -> Option<TaskRef> {
        let header = task.header();
        let asked = header.is_asked_to_withdraw().then(|| task.task().clone());
        header.line.store(self.id, Ordering::Relaxed);
        header.previous.set(self.last);
        match self.last.replace(NonNull::from(header)) {
            // SAFETY: the line owns that task, so it is alive and its link is ours.
            Some(last) => unsafe { last.as_ref() }.link.set(Some(task)),
            None => self.first = Some(task),
        }
        self.len += 1;
        asked
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Runnable> {
        let task = self.first.take()?;
        self.first = task.header().link.take();
        self.last = self.last.filter(|_| self.first.is_some());
        Some(self.let_go(task))
    }

    /// Takes out a task that is here and has been asked to withdraw, and gives it with this line's
    /// id.
    pub(crate) fn take_out(&mut self, task: &Header) -> Option<(Runnable, u64)> {
        if task.line.load(Ordering::Relaxed) != self.id || !task.is_asked_to_withdraw() {
            return None;
        }
        if ptr::eq(self.first.as_ref()?.header(), task) {
            return Some((self.pop()?, self.id));
        }
        // SAFETY: only this line writes its id, so it owns the task, and the one before it.
        let previous = unsafe { task.previous.get()?.as_ref() };
        let next = task.link.take();
        match &next {
            Some(next) => next.header().previous.set(task.previous.get()),
            None => self.last = task.previous.get(),
        }
        previous.link.replace(next).map(|task| (self.let_go(task), self.id))
    }

    #[inline]
    fn let_go(&mut self, task: Runnable) -> Runnable {
        task.header().line.store(NO_LINE, Ordering::Relaxed);
        self.len -= 1;
        task
    }
}

impl Default for DispatchQueue {
    fn default() -> Self {
        static IDS: AtomicU64 = AtomicU64::new(NO_LINE + 1);
        Self { id: IDS.fetch_add(1, Ordering::Relaxed), first: None, last: None, len: 0 }
    }
}

impl Drop for DispatchQueue {
    /// One by one, where dropping the chain would recurse.
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
