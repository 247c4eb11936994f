//! Bounds how many virtual threads can block an OS thread inside the subscriber.
//!
//! With the carrier's thread-locals a task cannot park. If the log's reader stalls, each task that
//! writes there would take a thread, until the pool had none for anything else.

use crate::scheduler::current;
use crate::settings::config;
use crate::sys::moment::Moment;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

/// There is a carrier and a compute carrier for each processor, so tasks that do not block never
/// have to wait here.
const TASKS_PER_PROCESSOR: usize = 2;
/// After this long one more task is let in, since it may hold the very lock that those inside wait
/// for. Each further one must wait this much longer, so an hour's stall takes about 85 threads.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Throttle {
    inside: AtomicUsize,
    waiting: AtomicUsize,
    /// When the next task may go in over the limit. A waiter holds the lock from its last look at
    /// `inside` until it waits for `has_room`.
    next_exception: Mutex<Moment>,
    has_room: Condvar,
}

fn limit() -> usize {
    TASKS_PER_PROCESSOR * config().carriers
}

/// Counts the caller as inside, until it is dropped.
pub(super) struct Entered<'a>(&'a Throttle);

impl Throttle {
    pub(super) const fn new() -> Self {
        Self {
            inside: AtomicUsize::new(0),
            waiting: AtomicUsize::new(0),

            has_room: Condvar::new(),
            next_exception: Mutex::new(Moment(0)),
        }
    }

    /// Parks until there is room. A caller that cannot park has its thread already, and goes on.
    pub(super) fn enter(&self) -> Option<Entered<'_>> {
        current::virtual_thread()?;
        if !self.try_enter() {
            self.wait();
        }
        Some(Entered(self))
    }

    fn try_enter(&self) -> bool {
        let limit = limit();
        self.inside.fetch_update(SeqCst, SeqCst, |now| (now < limit).then_some(now + 1)).is_ok()
    }

    #[cold]
    fn wait(&self) {
        self.waiting.fetch_add(1, SeqCst);
        let mut next_exception = self.next_exception.lock().unwrap_or_else(PoisonError::into_inner);
        while !self.try_enter() {
            let waited = self.has_room.wait_timeout(next_exception, PATIENCE);
            let outcome;
            (next_exception, outcome) = waited.unwrap_or_else(PoisonError::into_inner);

            if outcome.timed_out() && next_exception.has_passed() {
                let over_limit = self.inside.fetch_add(1, SeqCst).saturating_sub(limit());
                *next_exception = Moment::after(PATIENCE * (over_limit as u32 + 1));
                break;
            }
        }
        self.waiting.fetch_sub(1, SeqCst);
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.0.inside.fetch_sub(1, SeqCst);
        if self.0.waiting.load(SeqCst) > 0 {
            drop(self.0.next_exception.lock());
            self.0.has_room.notify_one();
        }
    }
}
