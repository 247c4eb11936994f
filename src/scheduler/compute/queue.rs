//! A queue that serves first the task which has had the least CPU time.
//!
//! Each task has a *fair time*, like Linux's virtual runtime. It grows with the CPU time that the
//! task uses while others wait. The queue's own fair time is that of the tasks that it is serving.
//! A task that has been away comes back just ahead of that, so it is served soon, but cannot save
//! up a claim. Times are rounded into a ring of buckets, so nothing here allocates.

use crate::scheduler::run_queue::{Fifo, Linked};

/// The nanoseconds of fair time that one bucket covers.
const BUCKET_WIDTH: u64 = 2_000_000;
/// A task that is further behind than this many buckets is forgiven the rest.
const BUCKETS: u64 = 32;

pub(super) struct FairQueue<T: Linked> {
    buckets: [Fifo<T>; BUCKETS as usize],
    /// The number of the latest bucket that has been served. Only the one before it can be earlier.
    present: u64,
    len: usize,
}

impl<T: Linked> FairQueue<T> {
    pub(super) fn new() -> Self {
        Self { buckets: std::array::from_fn(|_| Fifo::new()), present: 1, len: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The fair time with which a task joins the queue, if it has had `fair_time` so far. Only a
    /// task that `has_waited` may go ahead of the others. Otherwise a stream of new tasks could
    /// starve them.
    pub(super) fn admit(&self, fair_time: u64, has_waited: bool) -> u64 {
        let first = if has_waited { self.present - 1 } else { self.present };
        let last = self.present + BUCKETS - 2;
        fair_time.clamp(first * BUCKET_WIDTH, last * BUCKET_WIDTH)
    }

    /// Queues a task with the fair time that [`admit`](Self::admit) has returned.
    pub(super) fn push(&mut self, task: T, fair_time: u64) {
        self.bucket(fair_time / BUCKET_WIDTH).push(task);
        self.len += 1;
    }

    pub(super) fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        let mut number = self.present - 1;
        while self.bucket(number).is_empty() {
            number += 1;
        }
        self.present = self.present.max(number);
        self.bucket(number).pop()
    }

    /// Takes the first task that matches, and leaves the queue's fair time as it is.
    pub(super) fn take_first(&mut self, matches: impl Fn(&T) -> bool) -> Option<T> {
        let first = self.present - 1;
        for number in first..first + BUCKETS {
            let mut matching = self.bucket(number).extract(&matches);
            if let Some(task) = matching.pop() {
                self.bucket(number).append(&mut matching);
                self.len -= 1;
                return Some(task);
            }
        }
        None
    }

    fn bucket(&mut self, number: u64) -> &mut Fifo<T> {
        &mut self.buckets[(number % BUCKETS) as usize]
    }
}
