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

#[cfg(test)]
mod tests {
    use super::*;

    use std::cell::Cell;
    use std::ptr::NonNull;

    struct Task {
        name: char,
        fair_time: u64,
        link: Cell<Option<Box<Task>>>,
    }

    // SAFETY: the link is in the box, and only the queue uses it.
    unsafe impl Linked for Box<Task> {
        fn link(&self) -> NonNull<Cell<Option<Self>>> {
            NonNull::from(&self.link)
        }
    }

    fn add(queue: &mut FairQueue<Box<Task>>, name: char, fair_time: u64, has_waited: bool) {
        let fair_time = queue.admit(fair_time, has_waited);
        queue.push(Box::new(Task { name, fair_time, link: Cell::new(None) }), fair_time);
    }

    /// Gives turns, of three buckets for the task `L` and of one for any other.
    fn turns(queue: &mut FairQueue<Box<Task>>, count: usize) -> String {
        let mut names = String::new();
        for _ in 0..count {
            let task = queue.pop().unwrap();
            let used = BUCKET_WIDTH * if task.name == 'L' { 3 } else { 1 };
            add(queue, task.name, task.fair_time + used, false);
            names.push(task.name);
        }
        names
    }

    #[test]
    fn a_task_with_long_turns_gets_fewer_of_them() {
        let mut queue = FairQueue::new();
        add(&mut queue, 'L', 0, false);
        add(&mut queue, 's', 0, false);
        assert_eq!(turns(&mut queue, 400).matches('L').count(), 100);
    }

    #[test]
    fn a_task_that_has_been_away_goes_first_but_has_saved_up_nothing() {
        let mut queue = FairQueue::new();
        add(&mut queue, 'a', 0, false);
        turns(&mut queue, 100);
        add(&mut queue, 'w', 0, true);
        assert_eq!(turns(&mut queue, 6), "wwawaw");
    }
}
