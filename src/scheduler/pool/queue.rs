//! The tasks of Default and IO that have their slots, and wait for the quota on threads.

use crate::scheduler::quota::{Client, Quota};
use crate::scheduler::raw_task::{Runnable, TaskQueue};
use crate::settings::config;

pub(in crate::scheduler) struct Admission {
    /// One for each of [`Client::DISPATCHERS`].
    queues: [TaskQueue; 3],
    /// The queue to serve first, so that they take turns at the cap.
    next_queue: usize,
    pub(in crate::scheduler) quota: Quota,
}

impl Admission {
    pub(in crate::scheduler) fn new() -> Self {
        Self { queues: Default::default(), next_queue: 0, quota: Quota::new(config()) }
    }

    #[inline]
    pub(in crate::scheduler) fn push(&mut self, task: Runnable, client: Client) {
        self.queues[client as usize].push(task);
    }

    #[inline]
    pub(in crate::scheduler) fn len(&self) -> usize {
        self.queues.iter().map(TaskQueue::len).sum()
    }

    /// Whether the quota would let more than `count` tasks start.
    #[inline]
    pub(in crate::scheduler) fn admits_more_than(&self, count: usize) -> bool {
        let within_floor =
            |client| self.queues[client as usize].len().min(self.quota.below_floor(client));
        let within_floors = || Client::DISPATCHERS.map(within_floor).iter().sum::<usize>();
        self.len() > count && self.quota.below_cap().max(within_floors()) > count
    }

    /// A task that may start, which counts against its client's quota from now on.
    pub(in crate::scheduler) fn pop(&mut self) -> Option<(Runnable, Client)> {
        for _ in Client::DISPATCHERS {
            let client = Client::DISPATCHERS[self.next_queue];
            self.next_queue = (self.next_queue + 1) % Client::DISPATCHERS.len();
            if !self.queues[client as usize].is_empty() && self.quota.acquire(client) {
                return self.queues[client as usize].pop().map(|task| (task, client));
            }
        }
        None
    }

    pub(in crate::scheduler) fn take_unstarted(&mut self) -> [TaskQueue; 3] {
        self.queues.each_mut().map(|queue| queue.extract(|task| !task.has_started()))
    }
}
