//! A dispatcher's queue, which a cancelled task can leave from the middle.
//!
//! A task's `Withdrawal` says whether it may be taken out:
//!
//! ```text
//!  Barred --the task, or its spawner--> Allowed --whoever cancels it--> Asked
//!     ^------------------- the task, when it gets a turn ----------------'
//! ```
//!
//! Whoever asks then searches each queue on the task's route, starting with the view that it was
//! spawned on. The task may join a queue only after that queue has been searched. But then whoever
//! pushes it sees, through the queue's lock, that it has been asked, and searches again.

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
    pub(crate) fn allow_withdrawal(&self) {
        self.withdrawal.store(Withdrawal::Allowed as u8, Ordering::Relaxed);
    }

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

const NO_QUEUE: u64 = 0;

// SAFETY: `last` points into a task that the queue owns.
unsafe impl Send for DispatchQueue {}

impl DispatchQueue {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The tasks in it, the latest first.
    pub(crate) fn tasks(&self) -> Vec<TaskRef> {
        let (mut tasks, mut next) = (Vec::with_capacity(self.len), self.last);
        while tasks.len() + 1 < self.len
            // SAFETY: the queue owns its tasks, and each but the first has one before it.
            && let Some(previous) = next.and_then(|task| unsafe { task.as_ref() }.previous.get())
        {
            // SAFETY: as above.
            let link = unsafe { &previous.as_ref().link };
            let task = link.take();
            tasks.extend(task.as_ref().map(|task| task.task().clone()));
            link.set(task);
            next = Some(previous);
        }
        tasks.extend(self.first.as_ref().map(|task| task.task().clone()));
        tasks
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Adds a task. If it has been asked to withdraw, this gives a reference to it, and the caller
    /// must withdraw it once the queue's lock is free.
    #[must_use]
    pub(crate) fn push(&mut self, task: Runnable) -> Option<TaskRef> {
        let header = task.header();
        let asked = header.is_asked_to_withdraw().then(|| task.task().clone());
        header.queue_id.store(self.id, Ordering::Relaxed);
        header.previous.set(self.last);
        match self.last.replace(NonNull::from(header)) {
            // SAFETY: the queue owns that task, so it is alive and its link is ours.
            Some(last) => unsafe { last.as_ref() }.link.set(Some(task)),
            None => self.first = Some(task),
        }
        self.len += 1;
        asked
    }

    pub(crate) fn pop(&mut self) -> Option<Runnable> {
        let task = self.first.take()?;
        self.first = task.header().link.take();
        self.last = self.last.filter(|_| self.first.is_some());
        Some(self.unlink(task))
    }

    /// Takes out a task, if it is in this queue and has been asked to withdraw.
    pub(crate) fn take_out(&mut self, task: &Header) -> Option<Runnable> {
        if task.queue_id.load(Ordering::Relaxed) != self.id || !task.is_asked_to_withdraw() {
            return None;
        }
        if ptr::eq(self.first.as_ref()?.header(), task) {
            return self.pop();
        }
        // SAFETY: only this queue writes its id, so it owns the task, and the one before it.
        let previous = unsafe { task.previous.get()?.as_ref() };
        let next = task.link.take();
        match &next {
            Some(next) => next.header().previous.set(task.previous.get()),
            None => self.last = task.previous.get(),
        }
        previous.link.replace(next).map(|task| self.unlink(task))
    }

    fn unlink(&mut self, task: Runnable) -> Runnable {
        task.header().queue_id.store(NO_QUEUE, Ordering::Relaxed);
        self.len -= 1;
        task
    }
}

impl Default for DispatchQueue {
    fn default() -> Self {
        static IDS: AtomicU64 = AtomicU64::new(NO_QUEUE + 1);
        Self { id: IDS.fetch_add(1, Ordering::Relaxed), first: None, last: None, len: 0 }
    }
}

impl Drop for DispatchQueue {
    /// Drops the tasks one by one, because dropping the whole chain would recurse.
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
